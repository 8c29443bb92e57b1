"""An estimate that assumes only the mean, and its sandwich covariance. It knows no pandas."""
