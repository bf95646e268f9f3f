"""Universal Files, by the definitions that the University of Cincinnati's SDRL publishes."""
