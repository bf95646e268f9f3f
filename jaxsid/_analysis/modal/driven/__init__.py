"""Modal analysis of tests whose inputs are known: responses, forced records and ring-downs."""
