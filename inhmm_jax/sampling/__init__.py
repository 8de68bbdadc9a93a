"""Sweeps from the moves, and chains from the sweeps."""
