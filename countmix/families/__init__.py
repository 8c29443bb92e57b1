"""The distribution of a count given its linear predictor. Only this package knows the kinds."""
