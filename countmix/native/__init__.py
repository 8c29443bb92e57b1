"""Compiled building blocks: calling kernels, normal probabilities, random numbers, algebra."""
