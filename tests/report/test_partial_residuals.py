"""The points of an effect plot, on simulated data in which raw means would mislead."""

import functools

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from tests.conftest import short_fit


@functools.cache
def confounded():
    """z, the exposure and the groups' effects all rise with x, whose own effect is negative."""
    rng = np.random.default_rng(3)
    group = np.repeat(np.arange(20), 30)
    effect = rng.normal(0, 0.3, 20)[group]
    x = np.clip(np.round(2.5 + 2 * effect + rng.normal(0, 1.5, 600)), 0, 5)
    z = 0.5 * x + rng.normal(0, 0.5, 600)
    hours = np.exp(0.1 * x + rng.normal(0, 0.2, 600))
    y = rng.poisson(hours * np.exp(2 - 0.2 * x + 0.8 * z + effect))
    columns = {"y": y, "x": x, "z": z, "hours": hours, "g": group, "f": np.where(z > 1, "b", "a")}
    return pd.DataFrame(columns)


@functools.cache
def fitted(formula="y ~ x + z + f + (1|g)", **options):
    return short_fit(formula, confounded(), exposure="hours", chains=1, **options)


def points_over_curve(axes, group=0):
    x, y = np.asarray(axes.collections[2 * group + 1].get_offsets()).T
    return x, y / np.interp(x, *axes.lines[group].get_data())


@pytest.mark.parametrize("options", [{"family": "poisson"}, {}, {"link": "latent"}], ids=str)
def test_points_follow_the_curve_despite_a_confounder(options):
    (axes,) = fitted(**options).plot(term="x").axes
    x, ratios = points_over_curve(axes)
    totals = confounded().groupby("x")[["y", "hours"]].sum()
    assert x == pytest.approx(totals.index.to_numpy())
    # The latent link is not the simulator's, so it is allowed a little misfit.
    allowed = 3 / np.sqrt(totals.y) + (0.05 if "link" in options else 0)
    assert np.all(np.abs(ratios - 1) < allowed)
    raw = totals.y / totals.hours
    curve = axes.lines[0].get_ydata()
    assert raw.iloc[-1] > 2 * raw.iloc[0]
    assert curve[-1] < 0.6 * curve[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["Partial residuals"]


def test_a_poisson_point_is_the_curve_times_observed_over_fitted():
    fit = fitted(family="poisson")
    totals = confounded().assign(mu=fit.fittedvalues).groupby(["f", "x"])[["y", "mu"]].sum()
    (axes,) = fit.plot(term="x", by="f").axes
    for k, level in enumerate("ab"):
        expected = (totals.y / totals.mu)[level].to_numpy()
        assert points_over_curve(axes, k)[1] == pytest.approx(expected)


def test_points_show_a_wrong_shape():
    with pytest.warns(cm.DataWarning, match="add up to"):
        (axes,) = fitted("y ~ I(x > 2) + z + (1|g)", family="poisson").plot(term="x").axes
    ratios = points_over_curve(axes)[1]
    assert ratios[0] > 1.1 > 0.95 > ratios[-1]


def test_binned_unsorted_and_cumulative_points():
    fit = fitted(family="poisson")
    x, ratios = points_over_curve(fit.plot(term="z").axes[0])
    assert len(x) == 30
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    ordered, shuffled = (
        np.asarray(fit.plot(term="x", at={"x": values}).axes[0].collections[1].get_offsets())
        for values in ([0, 1, 2, 3, 4, 5], [3, 0, 5, 1, 2, 4])
    )
    assert shuffled == pytest.approx(ordered)
    running = fit.plot(term="x", summarize="cumulative").axes[0].collections[1].get_offsets()
    assert np.asarray(running)[:, 1] == pytest.approx(ordered[:, 1].cumsum())


def test_the_default_shows_linear_predictors_beside_a_smooth():
    with pytest.warns(cm.DataWarning, match="overdispersion"):
        figure = fitted("y ~ x + bs(z) + f", family="poisson").plot()
    assert [axes.get_xlabel() for axes in figure.axes] == ["z", "x", "f"]
    assert len(figure.legends) == 1


def test_the_legend_is_above_everything_drawn():
    figure = fitted(family="poisson").plot(term="x", by="f")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    highest = axes.transData.transform((0, axes.dataLim.y1))[1]
    assert highest < axes.get_legend().get_window_extent().y0


def test_points_follow_weights_and_truncation():
    rng = np.random.default_rng(5)
    x = rng.integers(0, 5, 3000)
    rows = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(0.3 * x))}).query("y > 0")
    tally = rows.value_counts().reset_index(name="n")
    fit = short_fit("y ~ x", tally, family="poisson", lower=1, freq_weights="n", chains=1)
    (axes,) = fit.plot().axes
    # With nothing to adjust for, the points are the means of the observations.
    heights = np.asarray(axes.collections[1].get_offsets())[:, 1]
    assert heights == pytest.approx(rows.groupby("x").y.mean().to_numpy(), rel=1e-3)
    assert fit.plot("rootogram").axes[0].patches[0].get_height() == (rows.y == 1).sum()
