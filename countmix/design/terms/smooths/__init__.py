"""Penalised terms: a basis, and a Gaussian prior on its coefficients."""
