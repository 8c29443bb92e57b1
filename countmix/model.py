"""The model: a formula bound to data, ready to fit."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.design import intake
from countmix.design.data import matrices
from countmix.design.design import Design
from countmix.design.r_names import refuse_r_options, refusing_r_options
from countmix.design.source import Source
from countmix.errors import caller, suggestion, warn, whole_number
from countmix.native.numerics.algebra import one_blas_thread
from countmix.native.threads import in_turn
from countmix.posterior.draws.fitting import (
    check_resources,
    checked_length,
    checked_run,
    fit_design,
)
from countmix.posterior.draws.prior import prior_draws
from countmix.posterior.draws.seeds import as_seed
from countmix.results import CountMixResults
from countmix.results.predictions import simulated_frame

MODEL_OPTIONS = (
    "family",
    "link",
    "transform",
    "random",
    "dispersion",
    "exposure",
    "offset",
    "upper",
    "lower",
    "zero_inflation",
    "hurdle",
    "freq_weights",
    "robust",
    "cluster",
    "sampling_weights",
    "cov_type",
    "cov_kwds",
    "noise",
    "priors",
    "subset",
    "missing",
)
RUN_OPTIONS = ("draws", "ess", "warmup", "chains", "thin", "seed", "cores", "progress", "executor")


def split_options(
    options: Mapping[str, Any], run: tuple[str, ...] = RUN_OPTIONS
) -> tuple[dict, dict]:
    """The model's options and the run's."""
    refuse_r_options(options)
    for name in options:
        if name not in MODEL_OPTIONS + run:
            raise TypeError(f"Unknown option {name!r}. {suggestion(name, MODEL_OPTIONS + run)}")
    model = {name: value for name, value in options.items() if name in MODEL_OPTIONS}
    return model, {name: value for name, value in options.items() if name in run}


def callers_names() -> Mapping[str, Any]:
    """The variables and functions that a formula may refer to."""
    frame = caller()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class CountMix:
    """A mixed model for counts: a rounded Gaussian value, a Poisson or a negative binomial.

    Most models are made by `CountMix.from_formula`. This constructor takes arrays, frames or the
    output of `patsy.dmatrices`, as statsmodels' do.

    Args:
        endog: The counts.
        exog: The fixed-effect columns. No intercept is added. By default, only an intercept.
        groups: Labels for random intercepts: one column, or a frame or dict of several.
        **options: As in `from_formula`.
    """

    @in_turn()
    def __init__(self, endog: Any, exog: Any = None, groups: Any = None, **options: Any) -> None:
        formula, data, columns = matrices.as_formula(endog, exog, groups)
        options = intake.by_position(split_options(options, ())[0], endog, exog, groups)
        self._build(intake.gather(formula, data, {}, columns, **options))

    @classmethod
    @refusing_r_options
    @in_turn()
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        link: str | None = None,
        transform: str | float = "auto",
        random: str | Mapping[str, str] = "dp_mixture",
        dispersion: str | None = None,
        exposure: Any = None,
        offset: Any = None,
        upper: int | None = None,
        lower: int | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        freq_weights: Any = None,
        robust: bool | str = "auto",
        cluster: Any = None,
        sampling_weights: Any = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        noise: bool | str = True,
        priors: Mapping[str, Any] | None = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> CountMix:
        """Make a model from a formula such as `"y ~ bs(time, by=dose) + (1|subject)"`.

        A formula is code: it may call your own functions, so never take one from a stranger.

        Args:
            formula: Fixed effects, `bs()`, `te()`, `gp()`, lme4's bars, `ar1()` and `offset()`.
            data: A pandas or polars frame, an Arrow table, or a dict of columns.
            family: `"rounded"`, `"poisson"`, `"nbinom2"` (also `"negative_binomial"`) or
                `"nbinom1"`; or statsmodels' `Poisson()` or `NegativeBinomial()`. By default
                `"rounded"`. `"quasipoisson"` is that with `robust=True`.
            link: `"log"`, under which coefficients are log rate ratios, or `"latent"`, under which
                the formula is linear in the latent value, as in Canale and Dunson. By default
                `"log"`, unless `transform` is given or `noise` is `False`.
            transform: The scale of the latent value: `"identity"`, `"sqrt"`, `"log"`, a power from
                0 to 2, or `"auto"` to sample the power. Under the log link it sets only the shape
                of the counts' distribution.
            random: The distribution of random effects: `"dp_mixture"`, `"dp"` or `"normal"`, or a
                dict of those by grouping factor.
            dispersion: A formula such as `"~ arm"` for the log of the residual sd. Under the log
                link its terms are added to the default ones, which follow the fixed effects and
                log exposure. Under the latent link they replace the default, log exposure. `"1"`
                removes those defaults. For a negative binomial it describes log theta or log phi.
            exposure: A column's name, or one value a row; the same as `offset(log(exposure))`.
            offset: The log of the exposure, in the same forms.
            upper: A count that stands for that many or more.
            lower: The least count that could have been recorded, as 1 for lengths of stay.
            zero_inflation: A formula such as `"~ x + (1|site)"` for the logit of the chance of an
                extra zero. It takes fixed effects and normal random intercepts. `"~ ."` stands for
                the count part's.
            hurdle: The same for the chance of any zero; the family then gives the positive counts.
            freq_weights: A column's name, or one value a row: how many times the row occurred.
            robust: `True` for estimates and intervals that assume only the mean; `False` for the
                posterior. `"auto"` gives the posterior unless those contradict it, and always if
                you name the family or the link.
            cluster: A column's name, two of them, or a label a row: rows that may be correlated.
                It implies `robust=True`. By default the clusters are the outermost grouping factor
                or the series, or else the rows.
            sampling_weights: A column's name, or one positive value a row, as in a survey. It
                implies `robust=True`.
            cov_type: As in statsmodels: `"HC0"` to `"HC3"`, `"cluster"` or `"nonrobust"`.
            cov_kwds: For `cov_type="cluster"`: `groups`, and perhaps `use_correction`.
            noise: `"normal"`; `"mixture"` for heavier tails; `"skewed"` for one longer tail; `False`
                for none, which turns `"auto"` into `"identity"`. `True` is `"skewed"` under `"auto"`
                without `ar1()`, and otherwise `"normal"`.
            priors: Replacements for entries of `model.priors`, from `countmix.priors`.
            subset: The rows to use: a mask, index labels, or text such as `"age > 30"`.
            missing: `"drop"` rows with missing values, with a warning, or `"raise"`.
        """
        source = intake.gather(
            formula,
            data,
            callers_names(),
            family=family,
            link=link,
            transform=transform,
            random=random,
            dispersion=dispersion,
            exposure=exposure,
            offset=offset,
            upper=upper,
            lower=lower,
            zero_inflation=zero_inflation,
            hurdle=hurdle,
            freq_weights=freq_weights,
            robust=robust,
            cluster=cluster,
            sampling_weights=sampling_weights,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            noise=noise,
            priors=priors,
            subset=subset,
            missing=missing,
        )
        return cls.__new__(cls)._build(source)

    @in_turn()
    def _build(self, source: Source, quiet: bool = False) -> CountMix:
        with one_blas_thread():
            self._design = Design(source)
        for note in [] if quiet else self._design.notes:
            warn(note)
        return self

    def _with_covariance(self, cov_type: Any, cov_kwds: Any) -> CountMix:
        if cov_type is None and cov_kwds is None:
            return self
        design = self._design
        source = intake.with_covariance(design.source, design.rows.index, cov_type, cov_kwds)
        model = type(self).__new__(type(self))._build(source, quiet=True)
        for note in model._design.notes:
            if note not in design.notes:
                warn(note)
        return model

    def __getstate__(self) -> Source:
        return self._design.source

    def __setstate__(self, source: Source) -> None:
        self._build(source, quiet=True)

    def __repr__(self) -> str:
        return f"<CountMix {self.formula!r}, {len(self.endog)} rows>"

    @property
    def formula(self) -> str:
        """The model's formula."""
        return self._design.source.formula

    @property
    def priors(self) -> Mapping[str, Any]:
        """Every prior by name. Print it to see them."""
        return self._design.priors

    @property
    def endog(self) -> np.ndarray:
        """The counts of the rows in use."""
        return self._design.counts.astype(np.int64)

    @property
    @in_turn()
    def exog(self) -> np.ndarray:
        """The fixed-effect columns of the rows in use."""
        return self._design.fixed.linear.matrix(self._design.rows).toarray()

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._design.response.name

    @property
    def exog_names(self) -> list[str]:
        """The fixed effects' names."""
        return list(self._design.fixed.names)

    def fit(
        self,
        *,
        draws: int | None = None,
        ess: int | None = None,
        warmup: int = 500,
        chains: int = 4,
        thin: int = 1,
        seed: Any = None,
        cores: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> CountMixResults:
        """Sample the posterior. A `ConvergenceWarning` says if the draws fall short.

        Args:
            draws: The draws to keep from each chain; by default 1,000. With `ess`, the most to
                keep; by default 10,000.
            ess: Run until every quantity that the warning covers has this bulk effective sample
                size over all chains, and an R-hat of at most 1.03.
            warmup: The sweeps that tune each chain, and are discarded.
            chains: The number of chains.
            thin: Keep one sweep in this many.
            seed: A whole number. On one kind of processor it gives the same draws, whatever `cores`
                and `executor` are.
            cores: How many chains run at once, on threads. By default, as many as there are cores.
            progress: Whether to show a bar. By default only terminals and notebooks get one.
            executor: A `concurrent.futures` executor or a Dask client to run the chains on.
            cov_type, cov_kwds: As in `from_formula`; statsmodels takes them here.
        """
        draws, ess = checked_length(draws, ess)
        run = checked_run(draws, warmup, chains, thin, seed)
        check_resources(cores, progress, executor)
        with in_turn():
            model = self._with_covariance(cov_type, cov_kwds)
            posterior = fit_design(
                model._design, run, ess, cores=cores, progress=progress, executor=executor
            )
            results = CountMixResults(model, posterior)
            results._warn_of_problems(ess)
        return results

    @in_turn()
    def simulate_prior(
        self, new: Any = None, size: int = 1, *, which: str = "count", seed: Any = None
    ) -> pd.DataFrame:
        """Draw from the prior, with a row for each row of data and a column for each draw.

        Args:
            new: The rows to simulate; by default the model's own.
            size: The number of draws.
            which: `"count"`, its expectation `"mean"`, or the `"latent"` mean.
            seed: A whole number, for the same draws again.
        """
        seed = as_seed(seed)
        prior = prior_draws(self._design, whole_number("size", size, 1), seed)
        return simulated_frame(prior, new, size, "fitted", which, seed)


def fit(formula: str, data: Any, **options: Any) -> CountMixResults:
    """Make a model and fit it. Takes the options of `CountMix.from_formula` and of `CountMix.fit`."""
    model, run = split_options(options)
    return CountMix.from_formula(formula, data, **model).fit(**run)
