"""The functions that users call to fit: each reads like its docstring."""
