"""The results of a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from countmix.design.encode import Encoded, encode
from countmix.design.response import read_counts
from countmix.errors import ConvergenceWarning, few, one_of, warn, whole_number
from countmix.posterior import checking, clusters, diagnostics, effects, scores
from countmix.posterior.average import average_effects
from countmix.posterior.export import to_arviz
from countmix.posterior.fitting import as_seed, check_resources
from countmix.posterior.grid import Grid, as_names
from countmix.posterior.hypothesis import hypothesis
from countmix.posterior.intervals import describe, tail_probability, tails
from countmix.posterior.onset import onset
from countmix.posterior.posterior import Posterior
from countmix.posterior.prediction import Prediction, log_mean_probability, refuse_large
from countmix.posterior.predictor import RANDOM, Predictor
from countmix.posterior.simulation import at_random_draws, simulate
from countmix.report.summary import summarise
from countmix.report.tables import Summary
from countmix.storage.archive import save

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _warned(rows: Encoded) -> Encoded:
    for note in dict.fromkeys(rows.rows.notes):
        warn(note)
    return rows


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
    grouped = random == "fitted" or set(
        design.scope.columns(f for t in design.random for f in t.factors)
    ) <= set(given)
    serial = design.series.expressions if design.series and which == "count" else ()
    serial = serial if set(design.scope.columns(serial)) <= set(given) else ()
    rows = _warned(encode(design, new, groups=grouped, also=serial, **exposure))
    refuse_large(whole_number("size", size, 1) * len(rows.index), "The simulation")
    predictor = at_random_draws(posterior, rows, random, size, seed)
    if which == "count":
        values = simulate(predictor, bool(serial))
        values = values.astype(np.int64) if np.all(values < 2.0**63) else values
    else:
        values = predictor.collect(
            lambda m, _: m.latent() if which == "latent" else m.moments()[0], draw_new=True
        )
    return pd.DataFrame(rows.spread(values.reshape(size, len(rows))).T, rows.index)


class CountMixResults:
    """The posterior of a `CountMix` model, from `fit` or `load`.

    Arguments that recur:
        new: Rows to predict for; by default those of the fit. A row that misses a predictor gives NaN.
        random: `"fitted"` uses each level's own effect, and draws an unseen level from the fitted
            distribution. `"typical"` puts every effect at that distribution's mean, and
            `"population"` averages over it.
        exposure, offset: The exposure of the new rows, or its log, in place of the model's columns.
        seed: For whatever is random. By default the fit's seed, except in `simulate`.
        alpha: Intervals are central, and hold `1 - alpha` of the posterior.

    Attributes:
        model: The `CountMix` that was fitted.
    """

    def __init__(self, model: Any, posterior: Posterior) -> None:
        self.model, self._posterior, self._design = model, posterior, posterior.design

    def __getstate__(self) -> tuple:
        return self.model, self._posterior.run, self._posterior.arrays

    def __setstate__(self, state: tuple) -> None:
        CountMixResults.__init__(self, state[0], Posterior(state[0]._design, *state[1:]))

    def __repr__(self) -> str:
        return f"<CountMixResults {self.model.formula!r}, {self.nobs} rows, {len(self._posterior)} draws>"

    def _seed(self, seed: Any) -> int:
        return self._posterior.run.seed if seed is None else as_seed(seed)

    def _fixed(self, alpha: float = 0.05) -> pd.DataFrame:
        return describe(self._posterior.groups["fixed"], alpha)

    @cached_property
    def _watched(self) -> pd.DataFrame:
        return diagnostics.watched(self._posterior)

    @cached_property
    def _concerns(self) -> list[str]:
        return diagnostics.concerns(self._posterior, self._watched)

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return len(self._design.rows)

    @property
    def params(self) -> pd.Series:
        """The fixed effects' posterior means, on the latent scale."""
        return self._fixed().estimate.rename(None)

    @property
    def bse(self) -> pd.Series:
        """The fixed effects' posterior sds."""
        return self._fixed().std_err.rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """`params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Twice the smaller posterior probability of either sign. It is not a frequentist p-value."""
        fixed = self._posterior.groups["fixed"]
        return pd.Series(
            {name: tail_probability(x) for name, x in fixed.items()},
            dtype=float,
            name="2 x posterior tail",
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fixed effects' credible intervals, in columns 0 and 1."""
        return self._fixed(alpha)[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The fixed effects' posterior covariance."""
        return pd.DataFrame(self._posterior.groups["fixed"]).cov()

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A column for each scalar parameter, indexed by chain and draw."""
        run = self._posterior.run
        index = pd.MultiIndex.from_product(
            [range(run.chains), range(run.draws)], names=["chain", "draw"]
        )
        return pd.DataFrame(self._posterior.scalars, index, copy=True)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """`r_hat`, `ess_bulk`, `ess_tail` and `mcse` for each column of `draws`."""
        columns = ("r_hat", "ess_bulk", "ess_tail", "mcse")
        return diagnostics.measure(self._posterior.scalars, self._posterior.run.chains, columns)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The expected count of each row in the fit, with its own random effects."""
        return self.predict().rename(None)

    @property
    def resid(self) -> pd.Series:
        """Counts minus `fittedvalues`."""
        return self._design.counts - self.fittedvalues

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each level's posterior mean effects. With several factors, keys are (factor, level)."""
        terms = self._design.random
        return {
            (term.name, level) if len(terms) > 1 else level: pd.Series(mean, term.names)
            for k, term in enumerate(terms)
            for level, mean in zip(
                term.groups.labels, self._posterior[f"effects/{k}"].mean(axis=0), strict=True
            )
        }

    @property
    def cov_re(self) -> pd.DataFrame:
        """The posterior mean covariance of the random effects. With several factors, labels end in `|g`."""
        terms = self._design.random
        names = [
            f"{name}|{term.name}" if len(terms) > 1 else name
            for term in terms
            for name in term.names
        ]
        blocks = [self._posterior.covariance(k).mean(axis=0) for k in range(len(terms))]
        return pd.DataFrame(block_diag(np.zeros((0, 0)), *blocks), names, names)

    def ranef(self, factor: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """A factor's effects as a tidy frame, with an interval for each level."""
        return clusters.level_effects(self._posterior, self._posterior.factor(factor), alpha)

    def random_distribution(
        self,
        factor: str | None = None,
        effect: str | None = None,
        *,
        at: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The estimated distribution of a factor's first (or named) effect at the values `at`.

        Gives `cdf` with a band, and also `density` unless the distribution is the discrete `"dp"`.
        """
        return clusters.distribution(
            self._posterior, self._posterior.factor(factor), effect, at, alpha
        )

    def clusters(self, factor: str | None = None) -> clusters.Clusters:
        """The number of clusters, the matrix of shared membership, and a point partition."""
        return clusters.clusters(self._posterior, self._posterior.factor(factor))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The regression tables. Print it, or export it with `as_latex()` and the like."""
        return summarise(self._posterior, alpha, self._watched, self._concerns)

    def _rows(self, new: Any, random: str, also: tuple = (), **exposure: Any) -> Encoded:
        one_of("random", random, RANDOM)
        return _warned(encode(self._design, new, groups=random == "fitted", also=also, **exposure))

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        random: str = "fitted",
        *,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> pd.Series:
        """The predictive `"mean"`, `"median"` or `"variance"` of each count, or its `"latent"` mean."""
        return self.get_prediction(
            new, which, random, exposure=exposure, offset=offset, seed=seed
        ).predicted

    def get_prediction(
        self,
        new: Any = None,
        which: str = "mean",
        random: str = "fitted",
        *,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> Prediction:
        """As `predict`, with intervals, draws and probabilities."""
        rows = self._rows(new, random, exposure=exposure, offset=offset)
        return Prediction(Predictor(self._posterior, rows, random, self._seed(seed)), which)

    def forecast(
        self,
        new: Any,
        which: str = "mean",
        random: str = "fitted",
        *,
        exposure: Any = None,
        offset: Any = None,
        seed: Any = None,
    ) -> Prediction:
        """As `get_prediction`, but each row also borrows from its observed series through AR(1)."""
        if self._design.series is None:
            raise ValueError("forecast() needs an ar1() term; without one, use get_prediction().")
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
            read_counts(self._design.response, rows.rows, self._design.upper)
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

    def effects(
        self,
        term: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        contrast: str | None = None,
        reference: Any = None,
        summarize: str | None = None,
        random: str | None = None,
        band: str = "pointwise",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Effects on the count scale, as a tidy frame with `estimate`, `conf_low` and `conf_high`.

        Without `term`: each predictor's average rate ratio and difference over the observed rows.
        With it: expected counts per unit of exposure along that predictor (or over two of them),
        with other numbers at their means and other factors averaged.

        Args:
            term: The predictor to follow.
            by: Predictors to give a curve, or an average, for each value of.
            at: Values for any predictor, such as `{"week": range(1, 27)}`.
            contrast: `"difference"` or `"ratio"` between the values of `by`, or else of `term`.
            reference: The value to compare with; by default the first.
            summarize: The `"mean"` of each curve, or its `"cumulative"` sum.
            random: By default `"population"` with a `term`, and `"fitted"` without one.
            band: `"pointwise"`, or `"simultaneous"` over each curve.
            alpha: One minus the intervals' probability.
        """
        tails(alpha)
        one_of("random", random, (None, *RANDOM))
        if term is None:
            one_of("contrast", contrast, effects.CONTRASTS)
            if reference is not None or summarize is not None or band != "pointwise":
                raise ValueError(
                    "reference, summarize and band need a predictor, as in effects('dose', ...)."
                )
            return average_effects(
                self._posterior, random or "fitted", alpha, as_names(by), at or {}, contrast
            )
        random = random or "population"
        grid = Grid(
            self._design, term, by, at, random, points=1000 if summarize == "cumulative" else 50
        )
        _warned(grid.rows)
        return effects.along(
            self._posterior, grid, random, alpha, contrast, reference, summarize, band
        )

    def onset(
        self,
        term: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        reference: Any = None,
        threshold: float | None = None,
        random: str = "population",
        band: str = "pointwise",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """When counts begin, for a subject seen at each observed value of `term` (or those in `at`).

        `first` is the mean time of the first non-zero count, taken as the study's end where there
        is none, and `any` is the chance of one; both have `_low` and `_high` columns. `departs` is
        the first time that the band for a group's difference from `reference` clears `threshold`,
        which by default is a thousandth of the largest difference.
        """
        grid = Grid(self._design, term, by, at, random, points=1000)
        _warned(grid.rows)
        return onset(self._posterior, grid, random, alpha, reference, band, threshold)

    def hypothesis(self, statements: str | Sequence[str], *, alpha: float = 0.05) -> pd.DataFrame:
        """Evaluate text such as `"a - b > 0"`, in the names of `draws`.

        Gives the left side minus the right, its interval, and an inequality's `probability`.
        """
        return pd.concat(
            [hypothesis(text, self._posterior.scalars, alpha) for text in as_names(statements)]
        )

    def plot(self, kind: str = "effects", **options: Any) -> Figure:
        """Draw a matplotlib figure.

        Args:
            kind: `"effects"`, `"trace"`, `"random"`, `"rootogram"`, `"residuals"` or `"coefficients"`.
            **options: For `"effects"`, the arguments of `effects`, and `observed=False` to hide the
                data. For `"trace"`, `names`. For `"random"`, `factor`. All but `"trace"` and
                `"rootogram"` and `"residuals"` take `alpha`; those two take `seed`.
        """
        from countmix.report.plots import PLOTS

        one_of("kind", kind, PLOTS)
        return PLOTS[kind](self._posterior, **options)

    def check(self, *, seed: Any = None) -> pd.DataFrame:
        """Posterior predictive checks of zeros, dispersion, the largest count and autocorrelation."""
        return checking.check(self._posterior, self._seed(seed))

    def quantile_residuals(self, *, seed: Any = None) -> pd.Series:
        """Randomised quantile residuals: independent standard normals if the model is right."""
        return pd.Series(
            checking.quantile_residuals(self._posterior, self._seed(seed)), self._design.rows.index
        )

    def loo(self) -> scores.Score:
        """The leave-one-row-out score, by importance sampling. Warns of rows where that is unreliable."""
        score = scores.loo(self._posterior)
        assert score.pareto_k is not None
        if len(bad := score.pareto_k[score.pareto_k > scores.LARGEST_PARETO_K]):
            rows = f"{len(bad)} of {self.nobs} rows ({few(bad.index)})"
            warn(
                f"Pareto k is above {scores.LARGEST_PARETO_K} for {rows}, so loo() may flatter the model. Use kfold().",
                ConvergenceWarning,
            )
        return score

    def kfold(
        self,
        k: int = 10,
        by: str | None = None,
        *,
        seed: Any = 0,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> scores.Score:
        """The score of `k` refits, each without some rows, or without whole levels of `by`.

        `seed` sets the folds, so by default all models of the same data share them.
        """
        check_resources(cores, progress, executor)
        score, concerns = scores.kfold(
            self._posterior, k, by, as_seed(seed), cores=cores, progress=progress, executor=executor
        )
        if concerns:
            warn(
                concerns[0]
                + f" {len(concerns) - 1} more such warnings are left out." * (len(concerns) > 1),
                ConvergenceWarning,
            )
        return score

    def to_arviz(self, *, log_likelihood: bool = True, predictive: bool = True) -> Any:
        """The draws for ArviZ. The log likelihood and predictive counts each take draws times rows."""
        return to_arviz(self._posterior, log_likelihood, predictive)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with its data, to one file that `countmix.load` opens."""
        save(self._posterior, path)
