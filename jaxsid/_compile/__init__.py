"""All that leans on JAX's inner workings: tracing, cache keys and one-kernel loops."""
