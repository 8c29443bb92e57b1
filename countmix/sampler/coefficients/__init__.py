"""The Gaussian block of fixed and smooth coefficients."""
