"""One chain's state under the log link."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays
from countmix.families.evaluation import (
    Inputs,
    LogProbabilities,
    blank_inputs,
    blank_log_probabilities,
)
from countmix.native.jit.calls import Call, Program
from countmix.native.numerics.random import stream
from countmix.sampler.loglink.copula import join_series, start_series
from countmix.sampler.loglink.observed import ExtraZeros, as_recorded, has_extra_zeros
from countmix.sampler.loglink.parameters import blank_parameters
from countmix.sampler.loglink.rows import Likelihood, Rows
from countmix.sampler.loglink.surrogate import Surrogate
from countmix.sampler.predictor import LinearPredictor


class LogLinkState:
    """The linear predictor, theta, and the likelihood of the counts.

    `surrogates` has one for each factor. One without a factor comes first if every factor is
    crossed with the series, or if there is none.
    """

    def __init__(self, arrays: Arrays, seed: np.random.SeedSequence, room: int) -> None:
        residual = arrays.residual
        self.arrays = arrays
        self.generator = np.random.Generator(np.random.PCG64(seed))
        self.rng = stream(seed)
        self.serial = residual.lags is not None
        rows = len(residual.counts)
        self.observations = rows if residual.frequency is None else residual.frequency.sum()
        self.predictor = LinearPredictor(arrays, np.zeros(rows), self.rng, self.generator, room)
        self.predictor.fitted += np.log(residual.exposure)
        self.parameters = blank_parameters(arrays, self.observations)
        self.zeros = ExtraZeros(*np.zeros((3, rows if has_extra_zeros(arrays) else 0)))
        self.series = start_series(residual.lags, rows)
        self.likelihood = self._likelihood()
        factors = self.predictor.factors
        alone = [None] if all(factor.cuts_series for factor in factors) else []
        self.surrogates = [Surrogate(self.predictor, factor) for factor in [*alone, *factors]]

    def family_call(self, inputs: Inputs, out: LogProbabilities) -> Call:
        """The kernel that gives each row's log probability, for independent rows."""
        assert self.arrays.residual.family
        return self.arrays.residual.family.log_probabilities(inputs, out)

    def _likelihood(self) -> Likelihood:
        residual, parameters, series = self.arrays.residual, self.parameters, self.series
        rows = len(residual.counts)
        inputs = blank_inputs(residual.counts, 0)._replace(
            shape=parameters.value[parameters.shape :]
        )
        outputs = blank_log_probabilities(rows)
        trial = Rows(
            log_mean=inputs.log_mean,
            log_probability=outputs.value,
            noise=series.noise,
            total=np.zeros(1),
        )
        if self.serial:
            assert residual.family
            calls = [
                residual.family.noise_bins(inputs, series.bins),
                Call(join_series, series, parameters, inputs.with_slopes, outputs, trial.total),
            ]
        else:
            calls = [self.family_call(inputs, outputs)]
            calls += as_recorded(self.arrays, inputs, parameters, self.zeros, outputs)
        return Likelihood(
            current=Rows(
                log_mean=self.predictor.fitted,
                log_probability=np.zeros(rows),
                noise=np.zeros(len(series.noise)),
                total=np.zeros(1),
            ),
            trial=trial,
            inputs=inputs,
            outputs=outputs,
            parameters=parameters,
            spread_built_for=np.full(len(parameters.columns), np.nan),
            family=Program(calls).handle,
        )
