"""A fit's predictions for rows of data."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countmix.design.encode import Encoded, encode
from countmix.design.terms.response import read_counts
from countmix.errors import one_of, warn, whole_number
from countmix.posterior.checks import scores
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import as_seed
from countmix.posterior.predict.prediction import Prediction, log_mean_probability, refuse_large
from countmix.posterior.predict.predictor import RANDOM, Predictor
from countmix.posterior.predict.simulation import at_random_draws, simulate
from countmix.results.estimates import Estimates


def warned(rows: Encoded) -> Encoded:
    """Warn of whatever coding the rows gave rise to."""
    for note in dict.fromkeys(rows.rows.notes):
        warn(note)
    return rows


def _new_rows(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise TypeError("Give new or exog, not both: exog is statsmodels' name for new.")
    return exog if new is None else new


def simulated_frame(
    posterior: Posterior, new: Any, size: int, random: str, which: str, seed: int, **exposure: Any
) -> pd.DataFrame:
    """Rows by draws, for `simulate` and `simulate_prior`."""
    one_of("which", which, ("count", "mean", "latent"))
    design = posterior.design
    given = (
        design.rows.data.columns
        if new is None
        else encode(design, new, groups=False, **exposure).columns
    )
    grouped = random == "fitted" or set(design.group_columns()) <= set(given)
    serial = design.series.expressions if design.series and which == "count" else ()
    serial = serial if set(design.namespace.columns(serial)) <= set(given) else ()
    rows = warned(encode(design, new, groups=grouped, also=serial, **exposure))
    refuse_large(whole_number("size", size, 1) * len(rows.index), "The simulation")
    predictor = at_random_draws(posterior, rows, random, size, seed)
    if which == "count":
        values = simulate(predictor, bool(serial))
        values = values.astype(np.int64) if np.all(values < 2.0**63) else values
    elif which == "latent":
        values = predictor.collect(lambda counts, _: counts.linear_predictor(), draw_new=True)
    else:
        values = predictor.collect(lambda counts, _: counts.mean(), draw_new=True)
    return pd.DataFrame(rows.spread(values.reshape(size, len(rows))).T, rows.index)


class Predictions(Estimates):
    """The part of `CountMixResults` that predicts."""

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The expected count of each row in the fit, with its own random effects."""
        posterior = self._posterior
        predictor = Predictor(posterior, warned(posterior.training), "fitted", self._seed(None))
        return Prediction(predictor, "mean").predicted.rename(None)

    @property
    def resid(self) -> pd.Series:
        """Counts minus `fittedvalues`."""
        return self._design.counts - self.fittedvalues

    def _rows(self, new: Any, random: str, also: tuple = (), **exposure: Any) -> Encoded:
        one_of("random", random, RANDOM)
        return warned(encode(self._design, new, groups=random == "fitted", also=also, **exposure))

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        random: str = "fitted",
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> pd.Series:
        """The predictive `"mean"`, `"median"` or `"variance"` of each count, or its `"latent"` mean.

        `"zero"` is the chance of a zero. With a zero part, all but `"latent"` are of both parts.
        As in statsmodels, `exog` may stand for `new`, and `"linear"` for `"latent"`.
        """
        return self.get_prediction(
            new, which, random, exog=exog, exposure=exposure, offset=offset, seed=seed
        ).predicted

    def get_prediction(
        self,
        new: Any = None,
        which: str = "mean",
        random: str = "fitted",
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> Prediction:
        """As `predict`, with intervals, draws and probabilities."""
        rows = self._rows(_new_rows(new, exog), random, exposure=exposure, offset=offset)
        return Prediction(Predictor(self._posterior, rows, random, self._seed(seed)), which)

    def forecast(
        self,
        new: Any = None,
        which: str = "mean",
        random: str = "fitted",
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> Prediction:
        """As `get_prediction`, but each row also borrows from its observed series through AR(1)."""
        if self._design.series is None:
            raise ValueError("forecast() needs an ar1() term; without one, use get_prediction().")
        new = _new_rows(new, exog)
        rows = self._rows(
            new, random, self._design.series.expressions, exposure=exposure, offset=offset
        )
        return Prediction(
            scores.conditioned(self._posterior, rows, random, self._seed(seed)), which
        )

    def log_predictive(
        self,
        new: Any = None,
        random: str = "fitted",
        *,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> pd.Series:
        """The log predictive probability of each row's count, which `new` must include."""
        rows = self._rows(new, random, (self._design.response,), exposure=exposure, offset=offset)
        counts = (
            read_counts(self._design.response, rows.rows, self._design.upper, self._design.lower)
            if len(rows)
            else np.zeros(0)
        )
        values = log_mean_probability(
            Predictor(self._posterior, rows, random, self._seed(seed)), counts
        )
        return pd.Series(rows.spread(values), rows.index, name="log_predictive")

    def simulate(
        self,
        new: Any = None,
        size: int = 1,
        random: str = "fitted",
        *,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Predictive counts, with a row for each row of data and a column for each simulated data set.

        Within a column, rows share their parameters, their levels' effects and any AR(1) noise.
        """
        return simulated_frame(
            self._posterior,
            new,
            size,
            random,
            "count",
            as_seed(seed),
            exposure=exposure,
            offset=offset,
        )
