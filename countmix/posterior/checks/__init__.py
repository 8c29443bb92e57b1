"""Predictive checks, scores, and what ArviZ needs for its own."""
