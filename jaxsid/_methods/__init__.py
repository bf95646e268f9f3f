"""Identification methods: each turns a model and data into terms of an objective."""
