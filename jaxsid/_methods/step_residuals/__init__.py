"""Normann's methods, which minimise the error of a rule of integration."""
