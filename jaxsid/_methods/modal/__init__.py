"""Kruchoski's model updating, from natural frequencies and mode shapes."""
