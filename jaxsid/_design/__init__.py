"""The errors that a planned test would give, and the inputs and sensors that make them least."""
