"""Simulated tests, for the benchmarks and for the project's tests."""
