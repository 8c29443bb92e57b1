import functools

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.draws.intervals import simultaneous, tamed
from tests.conftest import classic, short_fit

MICE = cm.datasets.simulate_bioassay(mice=10)


@functools.cache
def bioassay():
    with pytest.warns(cm.DataWarning, match="Every count is zero"):
        return short_fit("tumours ~ bs(week, by=dose) + (1|mouse)", MICE, transform="identity")


def test_rate_ratios_are_a_poisson_regressions(link):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1500), "arm": rng.choice(["a", "b"], 1500)})
    data["y"] = rng.poisson(np.exp(2 + 0.2 * data.x + 0.4 * (data.arm == "b")))
    found = (
        short_fit("y ~ x + arm", data, link=link).effects().set_index(["term", "measure"]).estimate
    )
    assert found["x", "rate ratio"] == pytest.approx(np.exp(0.2), abs=0.025)
    assert found["arm", "rate ratio"] == pytest.approx(np.exp(0.4), abs=0.07)
    assert found["x", "difference"] == pytest.approx(0.2 * data.y.mean(), abs=0.25)


def test_curves_are_predictions_with_other_predictors_held(epilepsy, link):
    fit = classic("epilepsy", link)
    new = pd.DataFrame(
        {"period": 2, "baseline": epilepsy.baseline.mean(), "treatment": ["placebo", "progabide"]}
    )
    expected = (
        fit.predict(new, random="population")
        @ epilepsy.treatment.value_counts(normalize=True).sort_index().to_numpy()
    )
    found = fit.effects("period", at={"period": [2]})
    assert list(found) == ["period", "estimate", "conf_low", "conf_high"]
    assert found.estimate.item() == pytest.approx(expected)


def test_the_bioassays_curves_are_recovered():
    curves = bioassay().effects("week", by="dose").merge(MICE.drop_duplicates(["dose", "week"]))
    assert len(curves) == 6 * 26
    assert np.sqrt(np.mean((curves.estimate - curves.expected) ** 2)) < 0.35


def test_summaries_and_contrasts_follow_from_the_curves(plain_means):
    def table(**options):
        return bioassay().effects("week", by="dose", random="typical", **options)

    curves = table().pivot(index="week", columns="dose", values="estimate")
    assert table(summarize="mean").estimate.to_numpy() == pytest.approx(curves.mean().to_numpy())
    assert table(summarize="cumulative").estimate.to_numpy() == pytest.approx(
        curves.cumsum().to_numpy().T.ravel()
    )
    difference = table(contrast="difference", reference=6).query("dose == 12")
    assert difference.estimate.to_numpy() == pytest.approx((curves[12] - curves[6]).to_numpy())
    ratio = table(contrast="ratio", reference=6).query("dose == 12").estimate.iloc[-1]
    assert ratio == pytest.approx(curves.loc[26, 12] / curves.loc[26, 6], rel=0.01)
    assert np.all(table(band="simultaneous").conf_high >= table().conf_high)


def test_a_simultaneous_band_holds_whole_curves():
    draws, fresh = np.random.default_rng(0).normal(size=(2, 8000, 15)).cumsum(axis=2)
    low, high = simultaneous(draws, 0.1)
    assert np.mean(np.all((low <= fresh) & (fresh <= high), axis=1)) == pytest.approx(0.9, abs=0.02)


def test_onset_matches_simulated_mice():
    found = bioassay().onset("week", by="dose").set_index("dose")
    new = pd.DataFrame({"week": range(1, 27), "dose": 3.0, "mouse": -1})
    seen = bioassay().simulate(new, 6000, seed=0).to_numpy() > 0
    assert found["any"][3] == pytest.approx(seen.any(axis=0).mean(), abs=0.025)
    assert found["first"][3] == pytest.approx(
        np.where(seen.any(axis=0), seen.argmax(axis=0) + 1, 26).mean(), abs=0.3
    )
    assert found.departs[[0, 0.75, 1.5]].isna().all()
    assert found.departs[12] <= found.departs[6] < found.departs[3]


def test_onset_allows_for_ar1(link):
    data = cm.datasets.simulate_inhaler(students=12).query("day <= 20")
    fit = short_fit(
        "uses ~ day + (1|student) + ar1(day|student)", data, link=link, transform="identity"
    )
    seen = fit.simulate({"day": [1, 2, 3], "student": [-1] * 3}, 40_000, seed=0).to_numpy() > 0
    assert fit.onset("day", at={"day": [1, 2, 3]})["any"].item() == pytest.approx(
        seen.any(axis=0).mean(), abs=0.005
    )


def test_hypotheses():
    fit = classic("epilepsy")
    gap = fit.draws["treatment[T.progabide]"] - 2 * fit.draws["period"]
    found = fit.hypothesis("treatment[T.progabide] < 2 * period").iloc[0]
    assert (found.estimate, found.probability) == pytest.approx((gap.mean(), np.mean(gap < 0)))
    for text in ("perod > 0", "__import__('os')", "1 > 0"):
        with pytest.raises(cm.FormulaError):
            fit.hypothesis(text)


def test_two_kinds_of_subject_are_found():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    kind = np.arange(40) % 4 == 0
    fit = short_fit(
        "y ~ (1|g)",
        {"g": subject, "y": np.ceil(rng.normal(10 + 6 * kind[subject]))},
        transform="identity",
    )
    found = fit.clusters()
    assert found.number.sum() == pytest.approx(1)
    assert found.shared.to_numpy()[np.ix_(kind, ~kind)].max() < 0.01
    assert found.partition.groupby(kind).agg(lambda labels: labels.mode()[0]).tolist() == [0, 1]
    middle = fit.random_distribution(at=[1.5]).iloc[0]
    assert middle.cdf_low < 0.75 < middle.cdf_high
    assert middle.density < 0.01
    assert len(fit.ranef()) == 40


@pytest.mark.parametrize(
    "arguments",
    [
        {"term": "perod"},
        {"term": "period", "reference": 1},
        {"summarize": "mean"},
        {"term": "period", "band": "wide"},
    ],
)
def test_arguments_that_cannot_apply_are_refused(arguments):
    with pytest.raises(ValueError, match=r"period|reference|band"):
        classic("epilepsy").effects(**arguments)


def test_one_wild_draw_does_not_swamp_an_expected_count():
    draws = np.random.default_rng(0).lognormal(1, 0.5, (1000, 2))
    assert np.array_equal(tamed(draws), draws)
    draws[0] = 1e15, np.inf
    assert tamed(draws).mean(axis=0) == pytest.approx(draws[1:].mean(axis=0), rel=0.05)
