"""Draws to and from ArviZ, and the stored format."""
