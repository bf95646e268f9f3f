"""Optimisers, which see only an objective."""
