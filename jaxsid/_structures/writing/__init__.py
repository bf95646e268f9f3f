"""A structure's equations of motion, as text and as mathematics."""
