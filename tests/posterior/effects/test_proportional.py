"""Under the log link, average effects are the coefficients, and need not predict every level."""

import warnings

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.effects import average
from tests.by_hand import approximate_fit, simulated_counts

DATA = simulated_counts()
NUMBERS = ["estimate", "conf_low", "conf_high"]


def quantiles(draws):
    return pytest.approx(np.quantile(draws, [0.5, 0.025, 0.975]), rel=1e-10)


@pytest.mark.parametrize("family", ["poisson", "rounded"])
def test_ratios_are_exp_of_the_coefficients(family):
    fit = approximate_fit("y ~ x + f + rare", DATA, family, draws=2500, exposure="t")
    ratios = np.exp(fit.draws)
    found = fit.effects(contrast="ratio")[NUMBERS].to_numpy()
    for row, name in zip(found, ["x", "f[T.b]", "f[T.c]", "rare"], strict=True):
        assert row == quantiles(ratios[name])
    along = fit.effects("f", contrast="ratio")[NUMBERS].to_numpy()
    assert along[0] == quantiles(ratios["f[T.b]"])


@pytest.mark.parametrize(
    ("right", "options", "asked"),
    [
        ("x + C(f, Sum) + rare", {"exposure": "t"}, {}),
        ("x + I(x > 12) + f*h", {}, {}),
        ("x + I(x^2) + f", {}, {"by": "f"}),
        ("x*h + f", {}, {"at": {"h": "v"}}),
        ("f + h + altitude + x", {}, {}),  # Neither f nor altitude can change alone.
        ("x + f", {"upper": 1000}, {}),
    ],
)
def test_the_short_route_agrees_with_predicting_every_row(right, options, asked, monkeypatch):
    data = DATA.assign(altitude=DATA.f.map({"a": 1.0, "b": 5.0, "c": 2.0}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.DataWarning)
        fit = approximate_fit(f"y ~ {right}", data, draws=50, **options)
        short = fit.effects(**asked)
        monkeypatch.setattr(average, "is_proportional", lambda _: False)
        pd.testing.assert_frame_equal(short, fit.effects(**asked), rtol=1e-4, atol=1e-5)


def test_many_levels_take_one_prediction(monkeypatch):
    fit = approximate_fit("y ~ many", DATA)
    calls = []
    expected = average.Predictor.expected
    monkeypatch.setattr(
        average.Predictor,
        "expected",
        lambda own, **options: calls.append(1) or expected(own, **options),
    )
    assert len(fit.effects()) == 2 * 39
    assert len(calls) == 1
