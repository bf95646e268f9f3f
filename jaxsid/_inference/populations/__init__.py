"""Fits in which each data set is a specimen of a population. Their cost goes with the count."""
