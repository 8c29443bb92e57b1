"""Compiling and calling kernels. Every use of numba is in this folder."""
