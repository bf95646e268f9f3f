"""The parts that a structure is built from."""
