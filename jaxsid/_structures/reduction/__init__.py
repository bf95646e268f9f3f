"""A large structure on a few shapes: their choice, and the equations in them."""
