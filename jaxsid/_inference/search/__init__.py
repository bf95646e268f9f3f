"""The course of a fit: descents, rescues and batches. They see only a problem."""
