"""The level and power of the test that a smooth is flat, beside mgcv's, on simulated counts.

python examples/benchmarks/term_tests.py [--quick] [--replicates N]
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import countmix as cm

RUN = {"chains": 1, "draws": 700, "warmup": 150, "progress": False}
MGCV = """
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
for (data in split(read.csv(arguments[1]), ~replicate)) {
  fit <- gam(as.formula(arguments[2]), get(arguments[3])(), data, method = "REML")
  cat(summary(fit)$s.pv, "")
}
"""


class Case(NamedTuple):
    term: str
    in_mgcv: str
    signal: Callable  # The log rate, from x and z.
    rows: int = 200
    exposure_sd: float = 0.0
    size: float = np.inf  # Of a negative binomial. Finite, it gets the default family.


CASES = {
    "A line, `s(x)`": Case("s(x)", "s(x, k=12)", lambda x, z: 0.3 * x),
    "A wave, `s(x)`": Case("s(x)", "s(x, k=12)", lambda x, z: 0.15 * np.sin(12 * x)),
    "An overdispersed wave, `s(x)`": Case(
        "s(x)", "s(x, k=12)", lambda x, z: 0.25 * np.sin(12 * x), size=3.0
    ),
    "A wave, `gp(x)`": Case(
        "gp(x, k=20)", "s(x, bs='gp', k=20)", lambda x, z: 0.15 * np.sin(12 * x)
    ),
    "A surface, `te(x, z)`": Case(
        "te(x, z, k=5)", "te(x, z, k=5)", lambda x, z: 0.2 * np.sin(5 * x) * np.cos(4 * z)
    ),
    "A map of uneven areas, `gp(x, z)`": Case(
        "gp(x, z, isotropic=True, kernel='matern32')",
        "s(x, z, bs='gp')",
        lambda x, z: 0.45 * np.sin(8 * x) * np.cos(6 * z),
        rows=60,
        exposure_sd=1.0,
    ),
}


def simulate(case, strength, seed):
    rng = np.random.default_rng([seed, strength])
    x, z = rng.random((2, case.rows))
    exposure = 4 * rng.lognormal(0, case.exposure_sd, case.rows)
    mean = exposure * np.exp(strength * case.signal(x, z))
    if case.size < np.inf:
        mean = rng.gamma(case.size, mean / case.size)
    return pd.DataFrame({"replicate": seed, "x": x, "z": z, "t": exposure, "y": rng.poisson(mean)})


def countmix_pvalue(case, data):
    family = "poisson" if case.size == np.inf else None
    fit = cm.fit(f"y ~ {case.term}", data, exposure="t", family=family, seed=1, **RUN)
    return fit.wald_test_terms().pvalue.iloc[-1]


def mgcv_pvalues(case, samples):
    """NaN without R."""
    if not shutil.which("Rscript"):
        return np.full(len(samples), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(samples).to_csv(path := Path(folder) / "data.csv", index=False)
        (script := Path(folder) / "peer.R").write_text(MGCV, encoding="utf-8")
        formula = f"y ~ {case.in_mgcv} + offset(log(t))"
        command = ["Rscript", script, path, formula, "poisson" if case.size == np.inf else "nb"]
        printed = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    return np.array(printed.stdout.split(), float)


def rejections(case, replicates, with_peer):
    found = {}
    for strength, measure in enumerate(["level", "power"]):
        samples = [simulate(case, strength, seed) for seed in range(replicates)]
        pvalues = {"countmix": np.array([countmix_pvalue(case, data) for data in samples])}
        if with_peer:
            pvalues["mgcv"] = mgcv_pvalues(case, samples)
        for name, values in pvalues.items():
            found[f"{name}'s {measure}"] = (
                np.nan if np.isnan(values).all() else np.mean(values < 0.05)
            )
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument(
        "--quick", action="store_true", help="two replicates of one case, without R"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cm.ConvergenceWarning)
    warnings.simplefilter("ignore", cm.DataWarning)
    replicates = 2 if arguments.quick else arguments.replicates
    names = list(CASES)[: 1 if arguments.quick else None]
    found = {name: rejections(CASES[name], replicates, not arguments.quick) for name in names}
    print(pd.DataFrame(found).T.to_markdown(floatfmt=".3f"))


if __name__ == "__main__":
    main()
