from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.design.assemble import assemble
from countmix.design.design import Design
from countmix.posterior.draws.prior import prior_draws
from countmix.priors import LogNormal, Normal

rng, row = np.random.default_rng(0), np.arange(60)
DATA = pd.DataFrame(
    {"y": rng.poisson(6, 60), "x": rng.uniform(11, 19, 60), "h": list("uv") * 30, "g": row // 10}
)
SIZE = 2000


def model(priors, random="normal"):
    return cm.CountMix.from_formula(
        "y ~ x*h + I(x^2) + (x|g)", DATA, dispersion="~ x*h", random=random, priors=priors
    )


def numbers(design):
    arrays = assemble(design)
    parts = [arrays.fixed_mean, arrays.fixed_precision, arrays.residual.dispersion]
    return np.concatenate([part.ravel() for part in [*parts, arrays.groupings[0].values]])


@pytest.mark.parametrize("name", ["h[T.v]", "x", "dispersion(h[T.v])", "sd(Intercept|g)"])
def test_a_stated_prior_is_that_of_the_printed_parameter(name):
    is_sd = name.startswith("sd")
    prior = LogNormal(np.e, 0.1) if is_sd else Normal(1, 0.1)
    draws = prior_draws(model({name: prior})._design, SIZE, 1).scalars[name]
    draws = np.log(draws) if is_sd else draws
    assert [draws.mean(), draws.std()] == pytest.approx([1, 0.1], abs=4 * 0.1 / SIZE**0.5)


def test_defaults_that_are_passed_back_keep_their_meaning():
    default = model({})
    assert np.array_equal(numbers(model(default.priors)._design), numbers(default._design))


def test_an_old_fit_keeps_its_priors_on_standardised_columns():
    source = model({"h[T.v]": Normal(1, 0.1)})._design.source
    precision = assemble(Design(replace(source, legacy=True))).fixed_precision
    at = model({}).exog_names.index("h[T.v]")
    assert precision[at, at + 1 :] == pytest.approx(0)


def test_a_prior_that_is_not_for_the_printed_coefficient_is_announced():
    with pytest.warns(cm.DataWarning, match="for the average row"):
        model({"Intercept": Normal(1, 0.1)})
    with pytest.warns(cm.DataWarning, match="mean of the Dirichlet process of g"):
        model({"x": Normal(1, 0.1)}, random="dp_mixture")
