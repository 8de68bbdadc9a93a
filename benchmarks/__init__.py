"""Measured figures. docs/benchmarks.md has their methods."""
