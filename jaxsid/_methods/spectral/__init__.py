"""Yuen and Beck's likelihood of a response's spectrum, when the input was not measured."""
