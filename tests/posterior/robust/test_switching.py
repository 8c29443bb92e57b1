"""When the default gives way to robust results, and when it must not."""

import numpy as np
import pytest

import countmix as cm
from tests.conftest import short_fit
from tests.posterior.robust.cases import (
    RATIO,
    added_zeros,
    frame,
    ratio_of_means,
    responders,
    silenced_subjects,
    switched,
    switched_with_bars,
)


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_a_few_responders_give_the_ratio_of_means_and_both_answers():
    fit = switched()
    assert fit.robust
    assert np.exp(fit.params["arm"]) == pytest.approx(ratio_of_means(responders()), rel=0.01)
    row = fit.summary().tables[1].loc["arm"]
    robust = f"{row.ratio:.3f} ({row.ratio_low:.3f}, {row.ratio_high:.3f})"
    model = float(words(fit).split("arm: the model gave ")[1].split()[0])
    assert model > row.ratio_high
    assert f"the robust answer is {robust}" in words(fit)
    assert "robust=False" in words(fit)


def test_silenced_subjects_give_the_ratio_of_means():
    fit = switched_with_bars()
    assert fit.robust
    assert np.exp(fit.params["arm"]) == pytest.approx(ratio_of_means(silenced_subjects()), rel=0.03)


def test_an_omitted_slope_widens_the_interval():
    rng = np.random.default_rng(0)
    data = frame(rng, 40, 12)
    slopes = rng.normal(0, 1, 40)
    data["y"] = rng.poisson(10 * np.exp(slopes[data.subject] * (data.x - 0.5)))
    fit = short_fit("y ~ x + (1|subject)", data)
    assert fit.robust
    assert fit.bse["x"] == pytest.approx(slopes.std() / 40**0.5, rel=0.3)


def test_a_curve_that_only_adds_zeros_is_not_taken_for_flat():
    rng = np.random.default_rng(0)
    data = frame(rng, 800, 1)
    chance = 0.65 + 0.25 * np.cos(2 * np.pi * data.x)
    data["y"] = (rng.random(800) < chance) * rng.poisson(20, 800)
    fit = short_fit("y ~ s(x)", data, draws=300)
    curve = fit.effects("x", at={"x": [0.1, 0.5, 0.9]})
    assert fit.robust
    np.testing.assert_allclose(curve.estimate, [17, 8, 17], atol=1.8)
    assert fit.wald_test_terms().pvalue["s(x)"] < 1e-4


def test_counts_that_suit_the_model_keep_the_very_posterior():
    rng = np.random.default_rng(0)
    data = frame(rng, 300, 1)
    data["y"] = rng.poisson(5 * RATIO**data.arm)
    # Long enough to be looked at early, and then go on.
    auto, kept = (short_fit("y ~ arm + x", data, draws=800, robust=r) for r in ("auto", False))
    assert not auto.robust
    assert auto.draws.equals(kept.draws)
    assert "assumes only the mean agrees" in words(auto)


@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
@pytest.mark.parametrize(
    ("formula", "data", "reason"),
    [
        ("y ~ arm + (1|visit)", added_zeros(0, 40, 6), "visit has only 6 levels"),
        ("y ~ arm", added_zeros(0, 20), "only 20 rows"),
        ("y ~ arm", added_zeros(0, 100).eval("y = y * arm"), "zeros"),
    ],
)
def test_the_posterior_stays_where_a_sandwich_cannot_be_trusted(formula, data, reason):
    fit = short_fit(formula, data, draws=60, warmup=60)
    assert not fit.robust
    assert reason in words(fit).split("Second opinion: none")[1]


def test_a_kept_posterior_whose_totals_miss_is_announced():
    with pytest.warns(cm.DataWarning, match="add up to .* where arm is .*robust=True"):
        fit = short_fit("y ~ arm + (1|visit)", responders(0, 200, 6), draws=100)
    assert not fit.robust


@pytest.mark.parametrize("options", [{"family": "rounded"}, {"link": "log"}, {"robust": False}])
def test_a_named_model_is_kept_and_its_contradiction_announced(options):
    with pytest.warns(cm.DataWarning) as caught:
        fit = short_fit("y ~ arm", responders(), draws=60, **options)
    assert not fit.robust
    assert any("contradicts" in str(warning.message) for warning in caught)


def test_a_longer_run_gets_the_opinion_that_a_short_one_lacked():
    with pytest.warns(cm.DataWarning, match="add up to"):
        short = short_fit("y ~ arm + x", responders(), draws=20)
    assert not short.robust
    assert short.extend(draws=380).draws.equals(switched().draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "simulate"),
    [
        ("y ~ arm + x", lambda seed: added_zeros(seed, 300)),
        ("y ~ arm + (1|subject)", lambda seed: silenced_subjects(seed, 100)),
        ("y ~ arm + ar1(visit|subject)", lambda seed: added_zeros(seed, 40, 8)),
        ("y ~ arm + (1|subject) + (1|visit)", lambda seed: added_zeros(seed, 30, 16)),
    ],
)
def test_intervals_cover(formula, simulate):
    fits = (short_fit(formula, simulate(seed), chains=1, draws=400) for seed in range(100))
    low, high = np.exp([fit.conf_int().loc["arm"] for fit in fits]).T
    assert np.mean((low < RATIO) & (high > RATIO)) >= 0.88  # Three errors below 0.95.
