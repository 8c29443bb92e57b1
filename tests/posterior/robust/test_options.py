"""Asking for robust results, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from tests.conftest import SHORT
from tests.posterior.robust.cases import added_zeros

DATA = added_zeros(0, 40, 20).assign(w=2.0)


def design(formula="y ~ arm", data=DATA, **options):
    return cm.CountMix.from_formula(formula, data, **options)._design


@pytest.mark.parametrize(
    ("options", "robust"),
    [
        ({}, "auto"),
        ({"noise": "normal", "dispersion": "~ x", "freq_weights": "w"}, "auto"),
        ({"upper": 50}, False),
        *(({name: "~ 1"}, False) for name in ["hurdle", "zero_inflation"]),
        ({"transform": "log"}, False),
        ({"cov_type": "nonrobust"}, False),
        ({"family": "nbinom2"}, False),
        ({"family": "quasipoisson"}, True),
        ({"family": "nbinom2", "cluster": "subject"}, True),
        ({"transform": "log", "link": "log", "robust": True}, True),
        ({"cov_type": "hc1"}, True),
    ],
)
def test_what_each_option_implies(options, robust):
    assert design(**options).options.robust == robust


@pytest.mark.parametrize(
    ("formula", "options", "described"),
    [
        ("y ~ arm", {}, "800 independent rows"),
        ("y ~ (1|subject) + (1|visit)", {}, "20 clusters by visit"),
        ("y ~ (1|subject) + (1|arm)", {}, "40 clusters by subject"),
        ("y ~ ar1(visit|subject)", {}, "40 clusters by subject"),
        ("y ~ ar1(I(20 * subject + visit))", {}, "28 stretches of the series"),
        ("y ~ (1|visit)", {"cluster": DATA.subject.astype(str)}, "40 clusters by the given labels"),
        ("y ~ 1", {"cluster": DATA.subject.tolist()}, "40 clusters by the given labels"),
        ("y ~ 1", {"cluster": DATA[["subject", "visit"]]}, "subject and 20 clusters by visit"),
        ("y ~ 1", {"cluster": DATA[["subject", "visit"]].to_numpy()}, "and 20 clusters"),
    ],
)
def test_the_clusters(formula, options, described):
    assert described in design(formula, **options).clusters.description


def test_a_dot_leaves_out_weights_and_clusters():
    data = DATA[["y", "x", "w", "subject"]]
    assert design("y ~ .", data, cluster="subject", sampling_weights="w").fixed.names[1:] == ["x"]


def test_missing_labels_drop_their_rows_and_groups_at_fit_may_skip_dropped_rows():
    with pytest.warns(cm.DataWarning, match="Dropped 1 of 800 rows"):
        design(cluster=DATA.subject.where(DATA.index != 3))
    with pytest.warns(cm.DataWarning, match="Dropped 1 of 800 rows"):
        model = cm.CountMix.from_formula("y ~ x", DATA.assign(x=DATA.x.shift()), family="poisson")
    groups = DATA.subject.to_numpy()[1:]
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups}, **SHORT)
    np.testing.assert_array_equal(fit._design.clusters.ways[0], groups)


def test_a_series_goes_by_position_beside_data_that_has_no_index():
    data = DATA.sample(frac=1, random_state=0)
    options = {"cluster": data.subject, "exposure": 1 + data.x}
    from_arrays = cm.CountMix(data.y.to_numpy(), **options)
    for found in (from_arrays._design, design("y ~ 1", {"y": data.y.to_numpy()}, **options)):
        np.testing.assert_array_equal(found.clusters.ways[0], data.subject)
        np.testing.assert_allclose(found.exposure, 1 + data.x)
    with pytest.raises(cm.DataError, match="another order"):
        cm.CountMix(data.y.to_numpy()).fit(cov_type="cluster", cov_kwds={"groups": data.subject})


def test_few_clusters_are_announced():
    with pytest.warns(cm.DataWarning, match="only 2 clusters by arm"):
        design("y ~ x", cluster="arm")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ (1|subject)", {"sampling_weights": "w"}, "sampling_weights= .* bars"),
        ("y ~ ar1(visit|subject)", {"sampling_weights": "w"}, r"sampling_weights= .* ar1\(\)"),
        ("y ~ x", {"sampling_weights": "w", "freq_weights": "w"}, "with freq_weights="),
        ("y ~ x", {"sampling_weights": "arm"}, "must be positive.*rows 0, 1"),
        ("y ~ x", {"sampling_weights": pd.Series(np.inf, DATA.index)}, "must be positive"),
        ("y ~ x", {"cluster": "w"}, "only one in w"),
        ("y ~ x", {"cluster": "subjct"}, "Did you mean 'subject'"),
        ("y ~ x", {"cluster": ["arm", "subject", "visit"]}, "two of them.*not 3 items"),
        ("y ~ x", {"cluster": [1, 2, 3]}, "3 values, but the data has 800"),
        ("y ~ x", {"cluster": True}, "not True"),
        ("y ~ x", {"cluster": "subject", "robust": False}, "cluster= .* robust=False"),
        ("y ~ x", {"cluster": "subject", "cov_type": "HC1"}, "ignores clusters"),
        ("y ~ x", {"robust": "yes"}, "robust must be one of"),
        ("y ~ x", {"robust": True, "upper": 50}, "robust=True .* upper="),
        ("y ~ x", {"robust": True, "hurdle": "~ 1"}, "robust=True .* hurdle="),
        ("y ~ x", {"family": "quasipoisson", "link": "latent"}, "quasipoisson.* link='latent'"),
        ("y ~ x", {"cov_type": "HAC"}, r"'HAC' is not supported.*ar1\("),
        ("y ~ x", {"cov_type": "cluster"}, "needs either"),
        ("y ~ x", {"cov_kwds": {"groups": "subject"}}, "needs cov_type='cluster'"),
        ("y ~ x", {"cov_type": "cluster", "cov_kwds": {"groups": "arm", "time": 1}}, "'time'"),
    ],
)
def test_refusals_name_their_cause(formula, options, words):
    with pytest.raises(ValueError, match=words):
        design(formula, **options)
