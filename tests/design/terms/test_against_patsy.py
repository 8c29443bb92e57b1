import numpy as np
import pandas as pd
import patsy
import pytest

import countmix as cm
from tests.conftest import SHORT, short_fit

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(4, 90),
        "x": RNG.uniform(1, 5, 90),
        "w": RNG.normal(size=90),
        "f": RNG.choice(list("abc"), 90),
        "k": RNG.integers(3, size=90),
    }
)


@pytest.mark.parametrize(
    "right",
    [
        "x + f",
        "x * f",
        "0 + f + w",
        "f * C(k)",
        "f / x",
        "(x + w + f)**2",
        "np.log(x):f",
        "C(f, Sum) + I(x**2)",
        "C(f, Treatment('b')) + center(w)",
    ],
)
def test_fixed_effects(right):
    ours, theirs = cm.CountMix.from_formula(f"y ~ {right}", DATA), patsy.dmatrix(right, DATA)
    assert ours.exog.shape == theirs.shape
    gaps = np.abs(ours.exog[:, :, None] - np.asarray(theirs)[:, None, :]).max(axis=0)
    assert gaps.min(axis=0).max() < 1e-10


@pytest.mark.parametrize("settings", ["df=5", "df=6, degree=2", "knots=[2, 3.5]"])
def test_plain_bases_at_the_fit_and_at_new_values(settings):
    fit = short_fit(f"y ~ bs(x, {settings}, penalty=None)", DATA, transform="identity")
    theirs, new = patsy.dmatrix(f"bs(x, {settings})", DATA), {"x": [1.5, 4.2]}
    assert fit.model.exog == pytest.approx(np.asarray(theirs))
    assert fit.predict(new, "latent").to_numpy() == pytest.approx(
        patsy.dmatrix(theirs.design_info, new) @ fit.params.to_numpy()
    )


def test_the_array_constructor_fits_the_same_model():
    endog, exog = patsy.dmatrices("y ~ f + x", DATA)
    fit, by_formula = (
        cm.CountMix(endog, exog, groups=DATA.k).fit(**SHORT),
        short_fit("y ~ f + x + (1|k)", DATA),
    )
    assert list(fit.params.index) == exog.design_info.column_names
    assert np.all(np.abs(fit.params - by_formula.params) < 0.4 * by_formula.bse)
    assert fit.predict(np.asarray(exog)[:2], "latent", "typical").to_numpy() == pytest.approx(
        exog[:2] @ fit.params.to_numpy()
    )
    assert cm.CountMix(DATA.y.to_numpy(), np.column_stack([np.ones(90), DATA.x])).exog_names == [
        "const",
        "x1",
    ]
    with pytest.raises(cm.DataError, match="89 rows"):
        cm.CountMix(DATA.y, DATA[["x"]][1:])
