"""The Gaussian likelihood of the linear predictor, given the latent values.

With D the diagonal of the rows' inverse sds and Q the precision of the standardised noise,
`W = D Q D` and `g = W (z - eta - offset)`. Under AR(1), Q is tridiagonal; otherwise it is I.
"""

from __future__ import annotations

from countmix.native.jit.compiler import kernel
from countmix.sampler.coefficients.row_likelihood import RowLikelihood
from countmix.sampler.latent.noise import Noise, Rows, deviation, inverse_sd


@kernel
def weigh_independent(rows: Rows, noise: Noise, likelihood: RowLikelihood) -> None:
    """For independent noise, given each row's mixture component."""
    for i in range(len(rows.latent)):
        precision = inverse_sd(rows, noise, i) ** 2
        likelihood.diagonal[i] = precision
        likelihood.gradient[i] = precision * deviation(rows, i)


@kernel
def weigh_serial(rows: Rows, noise: Noise, likelihood: RowLikelihood) -> None:
    """For AR(1) noise, in one backward pass over the innovations `e[i] - c e[i - 1]`."""
    last = len(rows.latent) - 1
    scale = inverse_sd(rows, noise, last)
    now = (rows.latent[last] - rows.fitted[last]) * scale
    pull_ahead = precision_ahead = 0.0  # What the next row's innovation adds.
    for i in range(last, -1, -1):
        back = max(i - 1, 0)
        scale_before = inverse_sd(rows, noise, back)
        before = (rows.latent[back] - rows.fitted[back]) * scale_before
        c = noise.lags.correlation[rows.lag[i]]
        precision = noise.lags.precision[rows.lag[i]]
        pull = precision * (now - c * before)
        likelihood.diagonal[i] = scale * scale * (precision + precision_ahead)
        likelihood.off_diagonal[i] = -c * precision * scale * scale_before
        likelihood.gradient[i] = scale * (pull - pull_ahead)
        pull_ahead = c * pull
        precision_ahead = precision - 1.0
        now, scale = before, scale_before
