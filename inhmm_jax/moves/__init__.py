"""MCMC moves, one a file: pure functions from a key and arrays to arrays."""
