"""MCMC moves, one a file: pure functions of random numbers and arrays.

Numbers in brackets are the paper's equations. docs/sampler.md derives the moves that it lacks.
"""
