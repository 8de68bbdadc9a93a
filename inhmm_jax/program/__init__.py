"""The NumPyro side: primitives, and reading a model into arrays and functions."""
