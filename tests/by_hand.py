"""Results under the log link that need no sampler, for models without random effects."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import countmix as cm
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.run.chain import Run


def approximate_fit(formula, data, family="poisson", draws=400, **options):
    """Coefficients are normal around a Poisson regression's, and other parameters are arbitrary."""
    model = cm.CountMix.from_formula(formula, data, family=family, link="log", **options)
    design = model._design
    rng = np.random.default_rng(0)
    regression = sm.GLM(
        model.endog, model.exog, sm.families.Poisson(), exposure=design.exposure
    ).fit()
    arrays = {key: rng.uniform(0.3, 0.4, draws) for key in design.family.stored()} | {
        "kept": np.arange(draws),
        "failures": np.zeros(1),
        "abandoned": np.zeros(1),
        "coefficients": rng.multivariate_normal(regression.params, regression.cov_params(), draws),
        "dispersion": rng.normal(0, 0.01, (draws, len(design.dispersion.names))),
    }
    run = Run(draws=draws, warmup=0, chains=1, thin=1, seed=1)
    return cm.CountMixResults(model, Posterior(design, run, arrays))


def simulated_counts(rows=240, seed=0):
    """Poisson counts `y`, whose log rate is linear in `x` and `f`, with the exposure `t`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(10, 14, rows),
            "t": rng.uniform(1, 3, rows),
            "f": rng.choice(list("abc"), rows),
            "h": rng.choice(list("uv"), rows),
            "rare": (np.arange(rows) < 6).astype(int),
            "many": [f"m{k % 40}" for k in range(rows)],
        }
    )
    return data.assign(y=rng.poisson(data.t * np.exp(0.3 * data.x - 2.5 + 0.4 * (data.f == "b"))))
