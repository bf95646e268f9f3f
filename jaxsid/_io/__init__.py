"""Readers and writers of files, and the formats that they know."""
