"""Expected counts as predictors change, and contrasts between them."""
