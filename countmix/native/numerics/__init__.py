"""Numerical routines that kernels share."""
