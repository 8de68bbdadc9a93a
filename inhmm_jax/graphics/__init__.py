"""Matplotlib pictures of arrays and tables."""
