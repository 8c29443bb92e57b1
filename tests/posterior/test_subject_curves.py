"""A fit with `(bs(week)|subject)`, through everything that reads one."""

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.draws import clusters

WEEKS = np.arange(12)
KIND = np.arange(30) % 2
BUMP = np.sin(np.pi * WEEKS / 11)
TRUTH = 3 + np.outer(np.where(KIND, 1.2, -0.8), BUMP)
pytestmark = pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")


@pytest.fixture(scope="module")
def res():
    data = {
        "y": np.random.default_rng(0).poisson(np.exp(TRUTH)).ravel(),
        "week": np.tile(WEEKS, len(KIND)),
        "subject": np.repeat(np.arange(len(KIND)), len(WEEKS)),
    }
    formula = "y ~ bs(week) + (bs(week)|subject)"
    return cm.fit(formula, data, family="poisson", chains=1, draws=300, warmup=200, seed=1)


def test_clusters_are_the_shapes(res):
    partition = res.clusters().partition
    assert pd.crosstab(KIND, partition).gt(0).sum().eq(1).all()  # No cluster mixes them.
    assert partition.nunique() <= 4
    assert np.log(res.fittedvalues.to_numpy()) == pytest.approx(TRUTH.ravel(), abs=0.25)


def test_many_levels_get_the_same_partition_without_the_matrix(res, monkeypatch):
    expected = res.clusters().partition
    monkeypatch.setattr(clusters, "_MOST_LEVELS", 10)
    monkeypatch.setattr(clusters, "_DRAWS_OF_MANY_LEVELS", 300)
    found = res.clusters()
    assert found.partition.equals(expected)
    with pytest.raises(cm.DataError, match="square matrix"):
        _ = found.shared


def test_the_populations_curve_is_the_average_of_the_subjects(res):
    at = {"week": WEEKS}
    typical = res.effects("week", at=at, random="typical")
    assert np.all(typical.conf_low < np.exp(TRUTH.mean(axis=0)))
    assert np.all(np.exp(TRUTH.mean(axis=0)) < typical.conf_high)
    population = res.effects("week", at=at)
    assert np.all(population.conf_low < np.exp(TRUTH).mean(axis=0))
    assert np.all(np.exp(TRUTH).mean(axis=0) < population.conf_high)
    assert population.estimate[5] > 1.3 * typical.estimate[5]  # cosh(1) is 1.54.


def test_an_unseen_subject_draws_one_whole_curve(res):
    new = pd.DataFrame({"week": [0, 3, 6], "subject": -1})
    start, early, middle = np.log(res.simulate(new, size=300, seed=0).to_numpy() + 0.5)
    assert start.std() < 0.5 < 0.8 < middle.std()
    assert np.corrcoef(early, middle)[0, 1] > 0.8


def test_reports(res):
    names = ["sd(Intercept|subject)", "sd(trend(bs(week))|subject)", "sd(bs(week)|subject)"]
    assert [name for name in res.draws if "|subject" in name] == names
    assert res.draws[names[2]].median() == pytest.approx(BUMP.std(), rel=0.2)
    assert "trend and 4 penalised shapes" in str(res.summary())
    assert res.cov_re.shape == (6, 6)
    assert len(res.ranef()) == 6 * len(KIND)
    assert np.isfinite(res.check().observed).all()


def test_the_plot_has_each_subjects_curve_in_its_cluster(res):
    sizes = res.clusters().partition.value_counts().sort_index()
    figure = res.plot("curves")
    assert [len(axes.lines) - 2 for axes in figure.axes] == list(sizes)
    first = res.clusters().partition.idxmin()
    line = figure.axes[0].lines[0]
    new = pd.DataFrame({"week": line.get_xdata(), "subject": first})
    assert line.get_ydata() == pytest.approx(res.predict(new, which="linear"), abs=1e-8)


def test_a_saved_fit_predicts_the_same(res, tmp_path):
    res.save(tmp_path / "fit.countmix")
    new = pd.DataFrame({"week": [2.5, 2.5], "subject": [3, -1]})
    assert cm.load(tmp_path / "fit.countmix").predict(new).equals(res.predict(new))
