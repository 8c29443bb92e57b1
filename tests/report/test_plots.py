import io

import numpy as np
import pandas as pd
import pytest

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
