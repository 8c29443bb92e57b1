"""Simulation-based calibration (Talts et al., 2018), which also covers warm-up and centring."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countmix as cm
from countmix.families import rounded
from countmix.posterior.draws.prior import prior_draws
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.predict.simulation import simulate
from countmix.priors import HalfNormal, LogNormal, Normal

LATENT = {
    "slopes": ("y ~ x + (x|g)", {"transform": "sqrt", "noise": "mixture"}),
    "skewed": ("y ~ x + (1|g)", {"transform": "log", "noise": "skewed"}),
    "spline and series": ("y ~ bs(x, df=6) + (1|g) + ar1(t|g)", {"transform": "identity"}),
    "discrete": ("y ~ arm + (1|g)", {"transform": "identity", "random": "dp"}),
    "process": ("y ~ gp(t) + (1|g)", {"transform": "log", "random": "normal", "dispersion": "arm"}),
}
LOG_LINK = {
    "rounded": ("y ~ x + (1|g)", {"link": "log"}),
    "rounded, series": ("y ~ arm + (1|g) + ar1(t|g)", {"link": "log", "random": "normal"}),
    "poisson, spline": ("y ~ bs(x, df=5) + (1|g)", {"family": "poisson"}),
    "nbinom2, slopes": ("y ~ x + (x|g)", {"family": "nbinom2", "random": "normal"}),
    "nbinom1, crossed": ("y ~ x + (1|g) + (1|t)", {"family": "nbinom1", "random": {"t": "normal"}}),
}
TYPICAL_COUNT = 3.0


def panel(groups, visits):
    g, t = np.divmod(np.arange(groups * visits), visits)
    x = np.random.default_rng(0).normal(size=len(g))
    return pd.DataFrame({"g": g, "t": t, "arm": g % 2, "x": x, "y": t})


def fixed_priors(formula, data, options):
    """The defaults would follow each simulated data set."""
    priors = dict(cm.CountMix.from_formula(formula, data, **options).priors)
    for name, prior in priors.items():
        if name == "sd(residual)":
            priors[name] = LogNormal(0.8, 0.3)
        elif name.startswith("sd("):
            priors[name] = HalfNormal(0.7)
        elif name.startswith("nbinom("):
            priors[name] = LogNormal(2, 0.7)
        elif name == "noise(shift)":
            priors[name] = Normal(-1.25, 1)
        elif isinstance(prior, Normal) and name != "dispersion(log mean)":
            priors[name] = Normal(0, 0.4)
    return priors


def ranks_of_the_truth(formula, data, options, replicates, **run):
    """A row for each simulated data set: how many of 99 draws lie below each true value."""
    truth = prior_draws(cm.CountMix.from_formula(formula, data, **options)._design, replicates, 1)
    continuous = {name: x for name, x in truth.scalars.items() if x.dtype.kind == "f"}
    ranks = []
    for k, counts in enumerate(simulate(Predictor(truth, truth.training, "fitted", 1))):
        if np.ptp(counts) == 0:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.DataWarning)
            fit = cm.fit(
                formula, data.assign(y=counts), chains=1, draws=99, seed=k, **run, **options
            )
        ranks.append({name: np.sum(fit.draws[name] < x[k]) for name, x in continuous.items()})
    return pd.DataFrame(ranks)


def assert_uniform(ranks):
    p_values = ranks.apply(lambda r: stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue)
    print(f"{len(ranks)} replicates; p-values: {p_values.round(3).to_dict()}")
    assert p_values.min() > 0.001, p_values


@pytest.mark.slow
@pytest.mark.parametrize("name", LATENT)
def test_the_truth_has_a_uniform_rank_under_the_latent_link(name):
    formula, options = LATENT[name]
    data = panel(groups=12, visits=8)
    options = options | {"link": "latent"}
    options["priors"] = fixed_priors(formula, data, options)
    assert_uniform(ranks_of_the_truth(formula, data, options, replicates=300, thin=10))


@pytest.mark.slow
@pytest.mark.parametrize("name", LOG_LINK)
def test_the_truth_has_a_uniform_rank_under_the_log_link(name, monkeypatch):
    # The count at which sd(residual) is defined would also follow each data set.
    monkeypatch.setattr(rounded, "reference_rate", lambda *_: TYPICAL_COUNT)
    formula, options = LOG_LINK[name]
    data = panel(groups=8, visits=6)
    priors = fixed_priors(formula, data, options)
    priors["Intercept"] = Normal(np.log(TYPICAL_COUNT), 0.4)
    options = options | {"priors": priors}
    assert_uniform(ranks_of_the_truth(formula, data, options, replicates=200, warmup=300, thin=4))
