"""Simulation-based calibration (Talts et al., 2018), which also covers warm-up and centring."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countmix as cm
from countmix.posterior.draws.prior import prior_draws
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.simulation import simulate
from countmix.priors import HalfNormal, LogNormal, Normal

REPLICATES = 300
CASES = {
    "slopes": ("y ~ x + (x|g)", {"transform": "sqrt", "noise": "mixture"}),
    "skewed": ("y ~ x + (1|g)", {"transform": "log", "noise": "skewed"}),
    "spline and series": ("y ~ bs(x, df=6) + (1|g) + ar1(t|g)", {"transform": "identity"}),
    "discrete": ("y ~ arm + (1|g)", {"transform": "identity", "random": "dp"}),
    "process": ("y ~ gp(t) + (1|g)", {"transform": "log", "random": "normal", "dispersion": "arm"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_truth_has_a_uniform_rank(name):
    formula, options = CASES[name]
    g, t = np.divmod(np.arange(96), 8)
    data = pd.DataFrame(
        {"g": g, "t": t, "arm": g % 2, "x": np.random.default_rng(0).normal(size=96), "y": t}
    )
    priors = dict(cm.CountMix.from_formula(formula, data, **options).priors)
    for key, prior in priors.items():  # The defaults would follow each simulated data set.
        if key.startswith("sd(") or isinstance(prior, Normal):
            priors[key] = HalfNormal(0.7) if key.startswith("sd(") else Normal(0, 0.4)
    priors["sd(residual)"] = LogNormal(0.8, 0.3)
    if "noise(shift)" in priors:
        priors["noise(shift)"] = Normal(-1.25, 1)
    truth = prior_draws(
        cm.CountMix.from_formula(formula, data, priors=priors, **options)._design, REPLICATES, 1
    )
    ranks = []
    for k, counts in enumerate(simulate(Predictor(truth, truth.training, "fitted", 1))):
        if np.ptp(counts) == 0:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.DataWarning)
            fit = cm.fit(
                formula,
                data.assign(y=counts),
                priors=priors,
                chains=1,
                draws=99,
                thin=10,
                seed=k,
                **options,
            )
        ranks.append(
            {
                key: np.sum(fit.draws[key] < x[k])
                for key, x in truth.scalars.items()
                if x.dtype.kind == "f"
            }
        )
    p_values = pd.DataFrame(ranks).apply(
        lambda r: stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue
    )
    print(
        name,
        len(ranks),
        "replicates;",
        len(p_values),
        "parameters; least p",
        round(p_values.min(), 3),
    )
    assert p_values.min() > 0.001, p_values
