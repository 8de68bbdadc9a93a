"""Numerical tools that know nothing of hidden Markov models."""
