"""Under a hurdle, rows of nothing but zeros must spoil nothing that the other rows tell."""

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from tests.conftest import short_fit

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"day": np.arange(300.0), "x": RNG.normal(size=300)})
DATA["year"] = np.repeat(["y1", "y2", "y3"], 100)
DATA["y"] = RNG.poisson(np.exp(1.4 + 0.4 * DATA.x)) * RNG.binomial(1, 0.6, 300) * (DATA.day < 200)
NUMBERS = ["estimate", "conf_low", "conf_high"]


def hurdle_fit(term, hurdle, data=DATA):
    return short_fit(f"y ~ {term} + x", data, hurdle=hurdle, family="poisson", draws=400)


def ratio_of_x(fit):
    return fit.effects(contrast="ratio").set_index("term").loc["x", NUMBERS].to_numpy(float)


@pytest.mark.parametrize(
    ("term", "hurdle"), [("year", "~ year"), ("year", "~ 1"), ("ns(day, 4)", "~ year")]
)
def test_totals_and_other_effects_are_those_of_the_described_rows(term, hurdle):
    with pytest.warns(cm.DataWarning) as seen:
        fit = hurdle_fit(term, hurdle)
    assert any("Only the prior describes the hurdle's" in str(own.message) for own in seen)
    without = hurdle_fit(term, hurdle, DATA[:200])
    assert fit.fittedvalues.sum() == pytest.approx(DATA.y.sum(), rel=0.05)
    totals = fit.get_prediction().draws.sum(axis=2)
    assert np.quantile(totals, 0.99) < 1.3 * DATA.y.sum()
    assert ratio_of_x(fit) == pytest.approx(ratio_of_x(without), rel=0.02)
    curve = fit.effects("x", at={"x": 0}).iloc[0]
    assert curve.conf_high < 1.8 * curve.conf_low


@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
def test_only_the_undescribed_rows_change():
    fit = hurdle_fit("year", "~ year")
    assert fit.effects("year").conf_high[2] < 0.3
    new = pd.DataFrame({"year": ["y1", "y1", "y3"], "x": [0.0, 25.0, 0.0]})
    draws = fit.draws
    rates = np.exp(draws.Intercept.to_numpy()[:, None] + np.outer(draws.x, new.x[:2]))
    chance = 1 / (1 + np.exp(draws["zero(Intercept)"].to_numpy()[:, None]))
    by_hand = chance * rates / -np.expm1(-rates)
    assert fit.get_prediction(new).draws.reshape(-1, 3)[:, :2] == pytest.approx(by_hand)
    latent = fit.get_prediction(new, "latent").draws.reshape(-1, 3)[:, 2]
    assert latent == pytest.approx(draws.Intercept + draws["year[T.y3]"])
    assert np.median(fit.model.simulate_prior(size=50, which="latent", seed=0).std()) > 1
