import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from countmix.report.style import date_ticks
from tests.conftest import classic, short_fit


@pytest.mark.parametrize(
    "kind", ["effects", "trace", "random", "rootogram", "residuals", "coefficients"]
)
@pytest.mark.parametrize(
    ("name", "link"), [("ovary", "log"), ("epilepsy", "log"), ("ovary", "latent")]
)
def test_each_kind_draws_something_labelled(name, link, kind):
    figure = classic(name, link).plot(kind)
    figure.savefig(io.BytesIO(), dpi=30)
    for axes in figure.axes:
        assert axes.has_data()
        assert axes.get_xlabel() or axes.get_title()


def test_the_curve_is_that_of_effects():
    (axes,) = classic("ovary").plot().axes
    x, y = axes.lines[0].get_data()
    assert np.asarray(y) == pytest.approx(
        classic("ovary").effects("time", at={"time": x}).estimate.to_numpy()
    )
    assert len(axes.collections) == 2  # The band, and the observed means.


def test_two_dimensions_give_a_map():
    x, w = np.divmod(np.arange(36), 6)
    fit = short_fit("y ~ gp(x, w)", {"x": x, "w": w, "y": x + (x * w) % 3}, draws=50)
    assert [axes.get_ylabel() for axes in fit.plot().axes] == ["w", "Expected y"]
    assert len(fit.effects(["x", "w"])) == 36


def test_dates_as_the_axis():
    data = pd.DataFrame(
        {
            "day": pd.date_range("2020-01-01", periods=90),
            "y": np.arange(90) // 9 + np.arange(90) % 3,
        }
    )
    fit = short_fit("y ~ bs(day)", data)
    assert fit.plot().axes[0].get_xlabel() == "day"
    assert fit.effects("day").day.dtype.kind == "M"
    assert "per day" in str(fit.summary())


def test_an_unknown_kind_or_option_is_refused():
    with pytest.raises(ValueError, match="rootogram"):
        classic("ovary").plot("roots")
    with pytest.raises(TypeError, match="colour"):
        classic("ovary").plot(colour="red")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("effects", {"term": "period"}),
        ("effects", {"term": ["period", "baseline"]}),
        ("series", {"levels": 25}),
        ("rootogram", {}),
        ("coefficients", {}),
        ("trace", {"names": "period"}),
    ],
)
def test_one_panel_goes_on_the_users_axes(kind, options):
    figure = Figure()
    used, other = figure.subplots(2)
    assert classic("epilepsy").plot(kind, ax=used, **options) is figure
    assert used.has_data()
    assert not other.has_data()
    assert not pyplot.get_fignums()


def test_several_panels_need_as_many_axes():
    fit = classic("epilepsy")
    with pytest.raises(ValueError, match=r"3 panels, but ax holds 1.*term="):
        fit.plot(ax=Figure().subplots())
    with pytest.raises(TypeError, match="not Figure"):
        fit.plot("rootogram", ax=Figure())
    pair = Figure().subfigures(1, 2)[0].subplots(2)
    assert isinstance(fit.plot("residuals", ax=pair), Figure)
    assert all(axes.has_data() for axes in pair)


def test_a_subjects_series_is_its_rows_and_fitted_values(epilepsy):
    fit = classic("epilepsy")
    figure = fit.plot("series", levels=[49, 2])
    for axes, subject in zip(figure.axes, [49, 2], strict=True):
        rows = epilepsy[epilepsy.subject == subject]
        observed, fitted = axes.lines
        assert axes.get_title() == f"subject: {subject}"
        assert observed.get_xydata().tolist() == rows[["period", "seizures"]].to_numpy().tolist()
        assert fitted.get_ydata() == pytest.approx(fit.fittedvalues[rows.index].to_numpy())
    assert len(fit.plot("series", factor="treatment", term="baseline").axes) == 2
    with pytest.raises(ValueError, match="subject has no level 60"):
        fit.plot("series", levels=[1, 60])
    with pytest.raises(ValueError, match="period"):
        fit.plot("series", term="periods")


def test_zeros_have_their_own_bar(epilepsy):
    (axes,) = classic("epilepsy").plot("rootogram").axes
    heights = [bar.get_height() for bar in axes.patches]
    assert heights[0] == (epilepsy.seizures == 0).sum()
    assert heights[1] == epilepsy.seizures.between(1, 2).sum()
    assert sum(heights) == len(epilepsy)


def test_a_small_variance_gives_no_needle():
    y = np.random.default_rng(0).poisson(5, 200)
    fit = short_fit("y ~ (1|g)", {"y": y, "g": np.arange(200) % 20}, family="poisson")
    band = fit.plot("random").axes[0].collections[0].get_paths()[0].vertices[:, 1]
    normal_peak = 1 / np.sqrt(2 * np.pi) / fit.draws["sd(Intercept|g)"].median()
    assert band.max() < 3 * normal_peak < fit.random_distribution().density_high.max()


def test_dates_are_named_in_their_own_time_zone():
    days = pd.Series(pd.date_range("2020-01-01", "2020-12-31", tz="Asia/Tokyo"))
    axes = Figure().subplots()
    axes.plot(days, days.index)
    date_ticks(axes.xaxis, days)
    assert "Jul" in [text.get_text() for text in axes.get_xticklabels()]
