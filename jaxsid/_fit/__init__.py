"""The verbs and their results: the only layer that knows all the others."""
