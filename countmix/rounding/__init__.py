"""From a latent Gaussian value to a count: thresholds, probabilities, moments."""
