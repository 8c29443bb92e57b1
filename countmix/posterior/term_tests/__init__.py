"""Tests of whole terms, from the means and covariances of the draws."""
