"""The methods that Table 1 compares with rounding. Each gives the 2.5%, 50% and 97.5% predictive
quantiles of the count at every point of `grid`."""

import warnings

import numpy as np
from scipy import interpolate, linalg, optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from statsmodels.gam.api import BSplines, GLMGam
from statsmodels.genmod.families import Poisson

LEVELS = np.array([[0.025], [0.5], [0.975]])


def rounded_normal(mean, sd):
    return np.ceil(mean + special.ndtri(LEVELS) * sd).clip(0)


def two_stage_process(t, y, grid):
    kernel = kernels.ConstantKernel() * kernels.RBF(2.0, (0.05, 100)) + kernels.WhiteKernel(0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = GaussianProcessRegressor(kernel, normalize_y=True).fit(t[:, None], y)
    return rounded_normal(*fit.predict(grid[:, None], return_std=True))


def two_stage_spline(t, y, grid):
    """A cubic P-spline as large as the rounded one, with its smoothness by REML."""
    size = min(len(t) - 2, 40)
    knots = t[0] + np.ptp(t) * np.arange(-3, size + 1) / (size - 3)
    spline = interpolate.BSpline(knots, np.eye(size), 3)
    inside = np.minimum(grid, t[-1])
    basis, new = spline(t), spline(inside) + (grid - inside)[:, None] * spline(t[-1], nu=1)
    differences = np.diff(np.eye(size), 2, axis=0)

    def solve(log_weight):
        precision = basis.T @ basis + np.exp(log_weight) * differences.T @ differences
        coefficients = np.linalg.solve(precision, basis.T @ y)
        variance = max(y @ (y - basis @ coefficients) / (len(t) - 2), 1e-9)
        loss = (
            (len(t) - 2) * np.log(variance)
            + np.linalg.slogdet(precision)[1]
            - (size - 2) * log_weight
        )
        return loss, precision, coefficients, variance

    _, precision, coefficients, variance = min(
        map(solve, np.linspace(-8, 14, 45)), key=lambda fit: fit[0]
    )
    leverage = np.sum(new * np.linalg.solve(precision, new.T).T, axis=1)
    return rounded_normal(new @ coefficients, np.sqrt(variance * (1 + leverage)))


def poisson_smoother(t, y, grid):
    """statsmodels' penalised Poisson regression on ten basis functions, tuned by AIC."""
    smoother = BSplines(t[:, None], df=[10], degree=[3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = []
        for alpha in 10.0 ** np.arange(-1, 5):
            try:
                fits.append(
                    GLMGam(y, np.ones((len(t), 1)), smoother, alpha=alpha, family=Poisson()).fit()
                )
            except Exception:  # A light penalty can separate the zeros perfectly.
                continue
    best = min(fits, key=lambda fit: fit.aic)
    mean = best.predict(np.ones((len(grid), 1)), exog_smooth=np.minimum(grid, t[-1])[:, None])
    return stats.poisson.ppf(LEVELS, mean)


def ordinal_process(t, y, grid):
    """Chu and Ghahramani (2005): a probit likelihood with free cut points, by Laplace's method.

    Its categories are the counts that were seen, which avoids the paper's trouble with empty ones.
    The evidence chooses the kernel; the cut points are maximised along with the latent values.
    """
    values, category = np.unique(y, return_inverse=True)
    if len(values) == 1:
        return np.full((3, len(grid)), values[0])
    normal_scores = special.ndtri(np.cumsum(np.bincount(category))[:-1] / len(y))
    sides = np.eye(len(values) + 1)[:, 1:-1]

    def laplace(sd, length):
        features = np.exp(-0.5 * ((grid[:, None] - grid[::20]) / length) ** 2)
        sizes, axes = np.linalg.eigh(features[::20])
        features = sd * features @ (axes / np.sqrt(np.abs(sizes)))[:, sizes > 1e-6]
        seen, rank = features[np.searchsorted(grid, t)], features.shape[1]
        low, high = (np.hstack([-seen, sides[category + k]]) for k in (0, 1))
        prior = np.append(np.ones(rank), np.full(len(normal_scores), 0.01 / sd**2))

        def parts(x):
            a, b = (
                np.where(category == 0, -30, low @ x),
                np.where(category == len(values) - 1, 30, high @ x),
            )
            mass = np.maximum(
                np.where(
                    a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a)
                ),
                1e-300,
            )
            at_a, at_b = stats.norm.pdf(a) / mass, stats.norm.pdf(b) / mass
            scores = at_b[:, None] * high - at_a[:, None] * low
            hessian = scores.T @ scores + (high.T * b * at_b) @ high - (low.T * a * at_a) @ low
            return (
                0.5 * prior @ x**2 - np.log(mass).sum(),
                prior * x - scores.sum(axis=0),
                hessian + np.diag(prior),
            )

        start = np.append(np.zeros(rank), normal_scores)
        x = optimize.minimize(
            lambda x: parts(x)[:2],
            start,
            jac=True,
            hess=lambda x: parts(x)[2],
            method="trust-exact",
        ).x
        loss, _, hessian = parts(x)
        spread = np.sum(features * linalg.solve(hessian[:rank, :rank], features.T).T, axis=1)
        latent = features @ x[:rank] + special.ndtri(LEVELS) * np.sqrt(1 + spread)
        return loss + 0.5 * np.linalg.slogdet(hessian / prior)[1], values[
            np.searchsorted(x[rank:], latent)
        ]

    with np.errstate(over="ignore", invalid="ignore"):
        return min(
            (laplace(sd, length) for sd in (1, 5, 25) for length in (1, 2.5, 6)),
            key=lambda fit: fit[0],
        )[1]


def step_function(t, y, grid):
    """The last count seen. It has no interval."""
    return np.array([[np.nan], [1], [np.nan]]) * y[np.searchsorted(t, grid, "right") - 1]
