"""Mixed models for counts, by rounding a latent Gaussian value (Canale and Dunson).

The names in `__all__` are the public interface. Every other module is internal.
"""

from countmix import datasets, priors
from countmix.errors import ConvergenceWarning, DataError, DataWarning, FormulaError
from countmix.model import CountMix, fit
from countmix.posterior.predict.induced import rounded_moments
from countmix.results import CountMixResults
from countmix.workflow import compare, fit_many, load, table

__version__ = "0.5.0"
__all__ = [
    "ConvergenceWarning",
    "CountMix",
    "CountMixResults",
    "DataError",
    "DataWarning",
    "FormulaError",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "load",
    "priors",
    "rounded_moments",
    "table",
]
