"""The contracts between the methods and the tools that optimise and assess them."""
