"""What statsmodels' users pass in, and what ArviZ's get out."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.conftest import classic, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def test_statsmodels_names_for_new_rows_and_the_latent_mean(ovary):
    fit, new = classic("ovary"), ovary.head()
    assert fit.predict(exog=new, which="linear").equals(fit.predict(new, "latent"))
    for method in (fit.get_prediction, fit.forecast):
        theirs, ours = method(exog=new, which="linear"), method(new, "latent")
        assert theirs.summary_frame().equals(ours.summary_frame())
    for method in (fit.predict, fit.get_prediction, fit.forecast):
        with pytest.raises(TypeError, match="new or exog, not both"):
            method(new, exog=new)


def through_netcdf(fit, folder):
    import arviz

    fit.to_arviz().to_netcdf(folder / "fit.nc")
    return arviz.from_netcdf(folder / "fit.nc")


@pytest.fixture
def simulated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (60, 4)), columns=["x", "chain", "draw", "draw_"])
    return data.assign(y=rng.poisson(5, 60), g=np.arange(60) % 6)


def test_awkward_names_stay_apart_in_netcdf(simulated, tmp_path):
    data = simulated.assign(f=["a", "mg/kg", "mg_kg", "a", "a"] * 12, **{"g/h": simulated.g})
    formula = "y ~ chain + draw + draw_ + f + bs(x/4) + (1|`g/h`)"
    fit = short_fit(formula, data, draws=20)
    posterior = through_netcdf(fit, tmp_path).posterior
    for name, exported in {
        "chain": "chain_",
        "draw": "draw__",
        "draw_": "draw_",
        "f[T.mg/kg]": "f[T.mg_kg]_",
        "f[T.mg_kg]": "f[T.mg_kg]",
    }.items():
        assert np.array_equal(posterior[exported].values.ravel(), fit.draws[name])


@pytest.mark.parametrize(
    ("response", "exported", "labels"),
    [
        ("row", "row", pd.period_range("2020-01", periods=60, freq="M")),
        ("draw", "draw_", pd.date_range("2020-01-01", periods=60, tz="UTC")),
        ("a/b", "a_b", pd.Index([datetime.date(2000 + k, 1, 1) for k in range(60)])),
        ("Intercept", "Intercept_", pd.interval_range(0, 60)),
        ("chain", "chain_", pd.Index(["a", *range(59)])),
    ],
)
def test_any_response_and_labels_reach_netcdf(simulated, tmp_path, response, exported, labels):
    data = pd.DataFrame({response: simulated.y.to_numpy(), "g": labels[simulated.g]}, labels)
    fit = short_fit(f"`{response}` ~ (1|g)", data, draws=20)
    found = through_netcdf(fit, tmp_path)
    assert np.array_equal(found.observed_data[exported], simulated.y)
    assert found.log_likelihood[exported].shape == (2, 20, 60)
    assert len(set(found.posterior["g"].values)) == 6
