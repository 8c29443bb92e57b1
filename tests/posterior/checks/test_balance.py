import warnings

import numpy as np
import pandas as pd
import pytest

import countmix as cm

SHORT = {"chains": 1, "draws": 100, "warmup": 100, "seed": 1, "family": "nbinom2"}


def levelling_off():
    """A rate that grows with x, until a few far values of x."""
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=397), [5, 6, 7])
    mean = np.exp(1 + np.minimum(x, 1.5))
    return pd.DataFrame({"x": x, "y": rng.poisson(mean * rng.gamma(1, 1, 400))})


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_expected_counts_far_from_the_observed_total_are_announced():
    data = levelling_off()
    with pytest.warns(cm.DataWarning, match="add up to") as caught:
        res = cm.fit("y ~ x", data, **SHORT)
    message = next(str(w.message) for w in caught if "add up to" in str(w.message))
    stated = float(message.split("add up to ")[1].split()[0])
    assert stated == pytest.approx(res.fittedvalues.sum() / data.y.sum(), rel=0.2)
    assert "add up to" in str(res.summary())


def test_the_advised_spline_ends_the_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cm.fit("y ~ bs(x)", levelling_off(), **SHORT)
    assert not [w for w in caught if "add up to" in str(w.message)]
