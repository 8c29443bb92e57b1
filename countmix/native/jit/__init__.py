"""Compiling and calling kernels. Every use of numba is in this folder."""

from countmix.native.jit.internals import check_numba

check_numba()  # Before any module here imports a name that may be gone.
