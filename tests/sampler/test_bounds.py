"""Short whole fits that between them run the sampler's steps, for `NUMBA_BOUNDSCHECK=1`.

An index out of bounds then raises. The rows fill no whole tile or SIMD pack, and the levels are
of unequal sizes, since that is where a loop would overrun.
"""

import numpy as np
import pandas as pd
import pytest

from countmix.families import rounded_common
from tests.conftest import short_fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::countmix.DataWarning")]

SLOPE = 0.9
LATENT, LOG = {"link": "latent"}, {"link": "log"}
MODELS = {
    "latent, nested": ("(1|outer/g)", LATENT),
    "latent, series": ("bs(w, df=5) + (w|g) + (1|item) + ar1(t|g)", LATENT),
    "latent, discrete": ("arm + gp(w, k=7) + (1|g)", {"transform": "sqrt", "random": "dp"}),
    "latent, monotone": ("bs(w, df=5, monotone='increasing') + gp(t)", {"transform": "log"}),
    "rounded, nested": ("arm + (1|outer/g)", LOG),
    "rounded, curves": ("bs(t, df=5) + (bs(t)|g)", LOG),
    "rounded, series": ("(1|item) + ar1(t|g)", LOG),
    "rounded, hurdle": ("(1|g)", LOG | {"hurdle": "~ w"}),
    "Poisson, discrete": ("te(w, t, k=3) + gp(w) + (1|g)", {"family": "poisson", "random": "dp"}),
    "nbinom1, monotone": ("bs(w, df=5, monotone='increasing') + ar1(t|g)", {"family": "nbinom1"}),
    "nbinom2, inflated": ("(w|g)", {"family": "nbinom2", "zero_inflation": "~ w + (1|item)"}),
}


def uneven_panel(size):
    """Many levels have almost only zeros, which brings in the latent link's optional moves."""
    rng = np.random.default_rng(0)
    g = np.sort(rng.integers(size // 7, size=size))
    data = pd.DataFrame({"g": g, "outer": g // 5, "arm": g % 2, "item": rng.integers(9, size=size)})
    data["t"] = data.groupby("g").cumcount()
    data["x"], data["w"] = rng.normal(size=(2, size))
    level = rng.choice([-2.5, 0.7], size)[g]
    return data.assign(y=rng.poisson(np.exp(level + SLOPE * data.x + 0.2 * data.w)))


def assert_finds_the_slope(terms, data, options):
    fit = short_fit(f"y ~ x + {terms}", data, chains=1, warmup=300, draws=100, **options)
    assert np.isfinite(fit.draws.to_numpy()).all()
    assert fit.params.x > 2 * fit.bse.x > 0  # Its size depends on the link.
    assert np.isfinite(fit.loo().elpd)
    assert np.isfinite(fit.get_prediction(data[:3]).summary_frame().to_numpy()).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_small_fit(name):
    terms, options = MODELS[name]
    assert_finds_the_slope(terms, uneven_panel(331), options)


def test_truncated_rows_that_repeat_one_another():
    data = uneven_panel(1001).round({"x": 0}).query("y > 0")
    assert_finds_the_slope("arm", data, {"family": "nbinom2", "lower": 1})


def test_a_fit_that_is_large_enough_for_the_common_counts_grid():
    assert_finds_the_slope("(1|g)", uneven_panel(2 * rounded_common._FEWEST_ROWS + 1), LOG)
