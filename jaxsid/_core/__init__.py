"""What every layer shares: errors, types, linear algebra, threads and files."""
