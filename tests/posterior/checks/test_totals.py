"""`check()` on totals, with simulated Poisson counts."""

import numpy as np
import pandas as pd
import pytest

from tests.by_hand import approximate_fit, simulated_counts

FORMULA = "y ~ x + f + offset(log(t))"


def with_a_curve(seed):
    data = simulated_counts(seed=seed)
    mean = data.t * np.exp(1.3 - 0.2 * (data.x - 12) ** 2)
    return data.assign(y=np.random.default_rng(seed).poisson(mean))


def is_flagged(data):
    return approximate_fit(FORMULA, data).check().filter(like="total", axis=0).verdict != "ok"


def test_a_right_model_is_quiet_and_its_totals_are_the_datas():
    data = simulated_counts()
    fit = approximate_fit(FORMULA, data)
    found = fit.check()
    totals = ["total", "total by x", "total by f", "total by exposure"]
    assert list(found.index) == ["zeros", "dispersion", "largest", *totals]
    assert set(found.verdict) == {"ok"}
    assert found.observed["total"] == data.y.sum()
    assert found.expected["total"] == pytest.approx(data.y.sum(), rel=0.01)
    assert found.observed["total by f"] in data.groupby("f").y.sum().tolist()


def test_a_missing_curve_is_flagged_where_it_is():
    data = with_a_curve(0)
    found = approximate_fit(FORMULA, data).check()
    worst = found.loc["total by x"]
    assert worst.verdict.startswith("lower than expected where x is")
    low, high = map(float, worst.verdict.split(" is ")[1].split(" to "))
    assert low < 10.1 or high > 13.9
    assert worst.observed == pytest.approx(data.y[data.x.between(low, high)].sum(), rel=0.1)
    assert found.verdict["total by f"] == "ok"


def test_dates_are_binned_and_a_wrong_exposure_is_flagged():
    data = simulated_counts().assign(day=pd.date_range("2020-01-01", periods=240))
    found = approximate_fit("y ~ x + f + day", data, exposure=data.t**3).check()
    assert found.verdict["total by day"] == "ok"
    assert "where exposure is" in found.verdict["total by exposure"]


@pytest.mark.slow
def test_error_rates_over_many_data_sets():
    false_alarms = [is_flagged(simulated_counts(seed=seed)).any() for seed in range(200)]
    found = [is_flagged(with_a_curve(seed))["total by x"] for seed in range(200)]
    assert np.mean(false_alarms) <= 0.04  # Four rows, each at 1%.
    assert np.mean(found) >= 0.9
