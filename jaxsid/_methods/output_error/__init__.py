"""Output error, and the terms that other methods build on it."""
