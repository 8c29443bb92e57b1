"""Warm-up: what it measures, and what it chooses."""
