from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from tests.conftest import short_fit

ENDS = ["estimate", "conf_low", "conf_high"]
pytestmark = pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": rng.choice([*"abcd"], 400), "h": rng.choice([*"uv"], 400)})
    data["x"] = np.tile([1.0, 2.0, 4.0, 5.0], 100)
    data["y"] = rng.poisson(np.exp(1 + 0.4 * (data.f == "c") * (data.h == "v") + 0.1 * data.x))
    return short_fit("y ~ f * h + x", data, family="poisson")


def log_rate(fit, f, h):
    """Less what all cells share."""
    names = [f"f[T.{f}]", f"h[T.{h}]", f"f[T.{f}]:h[T.{h}]"]
    return sum(fit.draws[name] for name in names if name in fit.draws)


def expected(log_ratio):
    return np.quantile(np.exp(log_ratio), [0.5, 0.025, 0.975])


def test_every_pair_within_each_level_of_by(fit):
    found = fit.effects("f", by="h", contrast="ratio", pairwise=True)
    wanted = [(b, a, h) for h in "uv" for a, b in combinations("abcd", 2)]
    assert list(zip(found.f, found.reference, found.h, strict=True)) == wanted
    for row, (b, a, h) in zip(found[ENDS].to_numpy(), wanted, strict=True):
        np.testing.assert_allclose(row, expected(log_rate(fit, b, h) - log_rate(fit, a, h)))
    assert set(found.compared) == {"f"}


def test_either_direction_can_be_asked_for_and_is_labelled(fit):
    of_by = fit.effects("h", by="f", contrast="ratio")
    assert (set(of_by.compared), set(of_by.reference), len(of_by)) == ({"f"}, {"a"}, 6)
    of_term = fit.effects("h", by="f", contrast="ratio", compare="h", reference="v")
    assert (set(of_term.compared), set(of_term.reference), set(of_term.h)) == ({"h"}, {"v"}, {"u"})
    row = of_term.set_index("f").loc["c", ENDS].to_numpy(float)
    np.testing.assert_allclose(row, expected(log_rate(fit, "c", "u") - log_rate(fit, "c", "v")))


def test_a_numeric_term_compares_the_pairs_of_by(fit):
    found = fit.effects("x", by="f", contrast="difference", pairwise=True)
    assert set(found.compared) == {"f"}
    assert len(found) == 6 * 4


def test_conditions_say_what_was_held_and_averaged(fit):
    assert set(fit.effects("f", contrast="ratio").conditions) == {"x = 3; averaged over h"}
    average = fit.effects(at={"x": 2}, contrast="ratio")
    assert set(average.conditions) == {"x = 2; averaged over the observed rows"}
    assert list(average.reference) == ["a", "a", "a", "u"]


def test_simultaneous_intervals_hold_all_pairs_of_a_level_at_once(fit):
    found = fit.effects(
        "f", by="h", contrast="ratio", pairwise=True, band="simultaneous", alpha=0.2
    )
    for h, part in found.groupby("h"):
        inside = True
        for row in part.itertuples():
            ratio = np.exp(log_rate(fit, row.f, h) - log_rate(fit, row.reference, h))
            inside &= ratio.between(row.conf_low - 1e-9, row.conf_high + 1e-9)
        assert 0.8 <= inside.mean() < 0.86


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "f", "pairwise": True}, "need contrast="),
        ({"term": "f", "contrast": "ratio", "pairwise": True, "reference": "b"}, "no reference"),
        ({"term": "f", "contrast": "ratio", "compare": "x"}, "compare"),
        ({"contrast": "ratio", "pairwise": True}, "need a predictor"),
        ({"term": "f", "by": "h", "contrast": "ratio", "compare": "f", "summarize": "mean"}, "by="),
    ],
)
def test_options_that_would_be_ignored_are_refused(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.effects(**options)
