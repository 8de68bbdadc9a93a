"""Infinite hidden Markov models whose transitions follow observed predictors."""
