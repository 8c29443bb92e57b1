"""Each number is of what its label says."""

import functools
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from tests.conftest import short_fit

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"arm": np.tile(["a", "b", "c"], 100), "h": np.tile(["u", "v"], 150)})
DATA["year"] = np.repeat(range(3), 100)
DATA["nest"] = np.arange(300) // 10
DATA["months"] = RNG.uniform(1, 20, 300)
DATA["area"] = RNG.uniform(1, 3, 300)
RATE = DATA.arm.map({"a": 1, "b": 2, "c": 4}) * np.array([0.1, 1, 5])[DATA.year]
DATA["y"] = RNG.poisson(RATE)
DATA["events"] = RNG.poisson(0.3 * DATA.months * DATA.area * (1 + (DATA.arm == "b")))
DATA["plain"] = RNG.poisson(DATA.arm.map({"a": 2, "b": 4, "c": 8}))


@functools.cache
def fitted(formula, family="poisson", **options):
    return short_fit(formula, DATA, family=family, **options)


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("bars", ["(1|year)", "(1|year) + (1|nest)"])
def test_three_levels_give_curves_of_the_size_of_the_data(bars):
    fit = fitted(f"y ~ arm + {bars}", random="normal")
    means = DATA.groupby("arm").y.mean().to_numpy()
    found = fit.effects("arm")
    assert found.estimate.to_numpy() == pytest.approx(means, rel=0.06)
    assert np.all(found.conf_high < 1.3 * means)
    assert "averaged over the 3 observed levels of year" in found.conditions[0]
    (axes,) = fit.plot().axes
    assert "3 observed levels of year" in " ".join(axes.get_ylabel().split())
    points = np.asarray(axes.collections[-1].get_offsets())
    assert points[:, 1] == pytest.approx(means, rel=0.06)
    over_new = fit.effects("arm", random="population")
    assert np.all((found.conf_high < over_new.conf_high) & (over_new.estimate < over_new.conf_high))


def test_rows_are_for_the_exposure_that_labels_them():
    fit = fitted("events ~ arm + offset(log(months))", exposure="area")
    rates = fit.effects("arm").estimate.to_numpy()
    found = fit.effects("arm", at={"months": [1, 12]})
    assert found.estimate.to_numpy() == pytest.approx(np.concatenate([rates, 12 * rates]))
    new = pd.DataFrame({"arm": ["a", "b"], "months": 12, "area": 2})
    average = fit.effects(at={"months": 12, "area": 2}, contrast="difference")
    assert average.estimate[0] == pytest.approx(np.diff(fit.predict(new)).item())
    label = fit.plot(term="arm", at={"months": 12}).axes[0].get_ylabel()
    assert " ".join(label.split()) == "Expected events per unit of area"


def test_an_exposure_that_is_also_a_predictor_is_set_in_both_places():
    fit = fitted("events ~ arm + log(months) + offset(log(area))", exposure="months")
    found = fit.effects("arm", at={"months": [1, 12]})
    assert found.estimate.to_numpy() == pytest.approx(fit.predict(found.assign(area=1)).to_numpy())


def test_a_predictor_of_the_spread_alone_has_no_ratio():
    fit = fitted("y ~ arm", "nbinom2", dispersion="~ h")
    assert set(fit.effects().term) == {"arm"}
    assert len(fit.plot().axes) == 1
    with pytest.warns(cm.DataWarning, match="h is only in dispersion="):
        fit.effects("h", contrast="ratio")
    assert "no effect on the expected count: h." in words(fit)
    assert "nbinom(theta) is for the average row" in words(fit)
    assert "h" in set(fitted("y ~ arm", "nbinom2", dispersion="~ h", upper=60).effects().term)


def test_an_average_of_varying_effects_is_said_to_be_for_the_fitted_levels():
    fit = fitted("plain ~ arm + h + (h|nest)", random="normal")
    assert "for these 30 levels of nest only" in words(fit)
    typical = fit.effects(random="typical", contrast="ratio").estimate.iloc[-1]
    assert typical == pytest.approx(np.exp(fit.draws["h[T.v]"].median()), rel=1e-4)
    assert "levels of year only" not in words(fitted("y ~ arm + (1|year)", random="normal"))


@pytest.mark.parametrize(
    ("options", "ticks"),
    [
        ({"compare": "arm", "contrast": "ratio"}, ["a", "b", "c"]),
        ({"pairwise": True, "contrast": "difference"}, ["b vs a", "c vs a", "c vs b"]),
        ({"pairwise": True, "compare": "h", "contrast": "ratio"}, ["a", "b", "c"]),
        ({"summarize": "mean"}, ["u", "v"]),
    ],
)
def test_a_plot_draws_what_effects_gives(options, ticks):
    fit = fitted("plain ~ arm * h")
    (axes,) = fit.plot(term="arm", by="h", **options).axes
    drawn = np.concatenate([line.get_ydata() for line in axes.lines if line.get_marker() == "o"])
    assert drawn == pytest.approx(fit.effects("arm", "h", **options).estimate.to_numpy())
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ticks


def test_pairs_take_little_more_memory_than_their_draws():
    data = pd.DataFrame({"f": np.arange(270) % 90, "y": RNG.poisson(9, 270)})
    fit = short_fit("y ~ C(f)", data, family="poisson", draws=500)
    fit.effects("f", band="simultaneous")  # Its imports are not to be counted.
    tracemalloc.start()
    found = fit.effects("f", pairwise=True, contrast="ratio", band="simultaneous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * 8 * len(fit.draws) * len(found)


def test_ranef_gives_the_effects_of_a_zero_part():
    chances = np.linspace(0.1, 0.9, 6)
    data = pd.DataFrame({"site": np.repeat(range(6), 100)})
    data["y"] = (1 + RNG.poisson(3, 600)) * (np.tile(np.arange(100), 6) >= 100 * chances[data.site])
    fit = short_fit("y ~ 1", data, hurdle="~ (1|site)", family="poisson")
    found = fit.ranef()
    assert set(found.effect) == {"zero(Intercept)"}
    logits = found.estimate.to_numpy() + fit.draws["zero(Intercept)"].mean()
    assert logits == pytest.approx(np.log(chances / (1 - chances)), abs=0.25)
    with pytest.raises(ValueError, match="only in the zero part"):
        fit.random_distribution()
