import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.checks.balance import misfits
from tests.posterior.robust.cases import added_zeros

SHORT = {"chains": 1, "draws": 100, "warmup": 100, "seed": 1, "family": "nbinom2"}


def levelling_off():
    """A rate that grows with x, until a few far values of x."""
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=397), [5, 6, 7])
    mean = np.exp(1 + np.minimum(x, 1.5))
    return pd.DataFrame({"x": x, "y": rng.poisson(mean * rng.gamma(1, 1, 400))})


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_expected_counts_far_from_the_observed_total_are_announced():
    data = levelling_off()
    with pytest.warns(cm.DataWarning, match="add up to") as caught:
        res = cm.fit("y ~ x", data, **SHORT)
    message = next(str(w.message) for w in caught if "add up to" in str(w.message))
    stated = float(message.split("add up to ")[1].split()[0])
    assert stated == pytest.approx(res.fittedvalues.sum() / data.y.sum(), rel=0.2)
    assert "add up to" in str(res.summary())


def test_the_advised_spline_ends_the_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cm.fit("y ~ bs(x)", levelling_off(), **SHORT)
    assert not [w for w in caught if "add up to" in str(w.message)]


def warnings_of(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = cm.fit(formula, data, **SHORT | options)
    return res, " ".join(str(w.message) for w in caught if w.category is cm.DataWarning)


@pytest.mark.parametrize("options", [{"zero_inflation": "~ 1"}, {"hurdle": "~ 1"}])
def test_totals_that_miss_only_along_a_predictor_are_announced(options):
    data = added_zeros()
    res, said = warnings_of("y ~ arm", data, **options)
    stated, arm = re.search(r"add up to ([\d.]+) times .* where arm is (\d)", said).groups()
    own = data.arm == int(arm)
    assert res.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.03)
    assert float(stated) == pytest.approx(res.fittedvalues[own].sum() / data.y[own].sum(), rel=0.02)


def test_a_total_that_only_some_draws_carry_off_is_announced():
    res, said = warnings_of("y ~ arm", added_zeros(), draws=400)
    assert not said
    coefficients = res._posterior["coefficients"].copy()
    coefficients[::3, 0] += np.linspace(1, 20, 134)
    wild = replace(res._posterior, arrays=res._posterior.arrays | {"coefficients": coefficients})
    (message,) = misfits(wild)
    assert "add up to" in message


def test_overdispersion_is_announced_for_a_poisson_fit_and_only_then():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(600) // 6})
    mean = rng.lognormal(1.5, 0.5, 100)[data.g]
    plain = data.assign(y=rng.poisson(mean))
    assert not warnings_of("y ~ (1|g)", plain, family="poisson")[1]
    _, said = warnings_of("y ~ 1", plain, family="poisson")
    stated = float(re.search(r"vary ([\d.]+) times", said)[1])
    assert stated == pytest.approx(plain.y.var() / plain.y.mean(), rel=0.02)
    assert not warnings_of("y ~ 1", plain, family="poisson", robust=True)[1]
