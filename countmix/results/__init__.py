"""The public face of a fit: its estimates, then predictions, then all that builds on those."""

from countmix.results.results import CountMixResults

__all__ = ["CountMixResults"]
