"""Structures: their elements, equations of motion and modes."""
