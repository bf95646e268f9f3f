"""The contracts of a likelihood and of a method, and the problem that sums them."""
