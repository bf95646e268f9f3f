"""One reader per file format. Each returns the columns that a file holds."""
