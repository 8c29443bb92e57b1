"""Table 1: the mean absolute deviation of the predictive median from a simulated count process,
with the coverage and width of 95% predictive intervals at the points that were not seen."""

import itertools
import warnings
from functools import partial

import competitors
import numpy as np
import pandas as pd
from shared import options

import countmix as cm

GRID = np.linspace(0, 20, 1000)


def simulate(scenario, rng):
    if scenario == 1:
        return rng.poisson(2 + GRID / 5 + np.sin(GRID))
    if scenario == 3:
        return np.searchsorted(rng.exponential(2, 100).cumsum(), GRID)
    # White noise blurred by this Gaussian has a unit squared-exponential covariance.
    sources = np.arange(-5, 25, 0.1)
    blur = np.exp(-((GRID[:, None] - sources) ** 2))
    latent = 2 + np.exp(GRID / 5) + blur @ rng.normal(size=len(sources)) / np.linalg.norm(blur[0])
    return np.ceil(latent + (scenario == 2) * rng.normal(0, 2, len(GRID))).clip(0)


def rounded(term, t, y, grid, run):
    formula = "y ~ " + term.format(df=min(len(t) - 2, 40))
    res = cm.fit(formula, {"t": t, "y": y}, transform="identity", progress=False, **run)
    below = res.get_prediction({"t": grid}).pmf().cumsum(axis=1).to_numpy()
    return np.argmax(below >= competitors.LEVELS[..., None], axis=2)


def shifted(method, t, y, grid):
    """A count j comes from latent values between j - 1 and j, so the fair target is `y - 0.5`."""
    return method(t, y - 0.5, grid)


def main():
    arguments = options(__doc__, replicates=5)
    warnings.simplefilter(
        "ignore", cm.DataWarning
    )  # The grid reaches just past the last count seen.
    warnings.simplefilter("ignore", cm.ConvergenceWarning)
    run = {"chains": 1, "draws": 300, "warmup": 300} | arguments.run
    methods = {
        "rounded GP": partial(rounded, "gp(t)", run=run),
        "rounded P-spline": partial(rounded, "bs(t, df={df})", run=run),
        "two-stage GP": competitors.two_stage_process,
        "two-stage GP, shifted": partial(shifted, competitors.two_stage_process),
        "two-stage P-spline": competitors.two_stage_spline,
        "two-stage P-spline, shifted": partial(shifted, competitors.two_stage_spline),
        "GP ordinal regression": competitors.ordinal_process,
        "Poisson smoother": competitors.poisson_smoother,
        "step function": competitors.step_function,
    }
    sizes, replicates = ([25], 1) if arguments.quick else ([25, 50, 100, 500], arguments.replicates)
    rows = []
    for scenario, replicate, n in itertools.product((1, 2, 3, 4), range(replicates), sizes):
        y = simulate(scenario, np.random.default_rng([scenario, replicate])).astype(float)
        seen = np.arange(len(GRID)) % (len(GRID) // n) == 0
        for name, method in methods.items():
            low, median, high = method(GRID[seen], y[seen], GRID)[:, ~seen]
            # As in the paper, a point that was seen counts as known.
            deviation = np.abs(median - y[~seen]).sum() / len(GRID)
            coverage = (
                np.nan if np.isnan(low).any() else np.mean((low <= y[~seen]) & (y[~seen] <= high))
            )
            rows.append((scenario, n, name, deviation, coverage, np.mean(high - low)))
    table = pd.DataFrame(
        rows, columns=["scenario", "n", "method", "deviation", "coverage", "width"]
    )
    table.to_csv(arguments.out / "table1.csv", index=False)
    for measure in ("deviation", "coverage", "width"):
        means = table.pivot_table(measure, "method", ["scenario", "n"], sort=False)
        print(f"\n{measure}\n{means.round(2).to_string()}")


if __name__ == "__main__":
    main()
