"""Analyses that need no likelihood of a model: modal analysis and NIFO."""
