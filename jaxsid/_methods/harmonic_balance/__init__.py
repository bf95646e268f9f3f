"""Fitting stepped-sine tests."""
