"""Each quick route after sampling, against ArviZ or the direct computation."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special

from countmix.posterior.checks import scores
from countmix.posterior.checks.pareto import leave_out
from countmix.posterior.draws.diagnostics import measure
from countmix.posterior.draws.intervals import tamed
from countmix.posterior.effects import average
from countmix.posterior.predict import predictor
from countmix.posterior.predict.interpolation import interpolate
from countmix.sampler.run import progress
from tests.conftest import classic, short_fit


@pytest.mark.parametrize("draws", [100, 1000])
def test_smoothed_importance_sampling_is_arvizs(draws):
    rng = np.random.default_rng(0)
    logs = -np.abs(rng.standard_t(5, (draws, 40))) * np.geomspace(0.01, 30, 40)
    weights, shapes = array_stats.psislw(logs.T.copy())
    found = leave_out(np.column_stack([logs, np.full(draws, -2.0)]))
    assert found[0, :-1] == pytest.approx(special.logsumexp(weights + logs.T, axis=1))
    assert found[1, :-1] == pytest.approx(shapes)
    assert found[:, -1] == pytest.approx([-2, 0])


@pytest.mark.parametrize("length", [9, 200])
def test_diagnostics_are_arvizs(length):
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(3, length)).cumsum(axis=1)
    draws = {
        "walk": walk,
        "ties": walk.round(),
        "scales": rng.normal(size=(3, length)) * [[1], [1], [9]],
    }
    flat = {name: values.ravel() for name, values in draws.items()}
    found = measure(flat | {"lost": np.full(3 * length, np.nan)}, 3, ("r_hat", "ess_bulk"))
    assert found.loc["lost"].isna().all()
    for name, values in draws.items():
        assert found.ess_bulk[name] == pytest.approx(array_stats.ess(values))
        # Standardising may part the two draws that are nearest the median.
        assert found.r_hat[name] == pytest.approx(array_stats.rhat(values), rel=0.2 / length)


def test_wild_draws_are_cut_wherever_they_fall():
    for wild in range(1, 9):
        draws = np.ones((400, 2))
        draws[:: 400 // 24][:wild, 1] = -1e6
        cut = 10 * np.quantile(np.abs(draws), 0.99, axis=0, method="lower")
        assert np.array_equal(tamed(draws), np.clip(draws, -cut, cut))


def test_a_series_is_accurate_or_is_refused():
    low, high = np.array([-3.0, 1.0]), np.array([2.0, 1.0])
    x = np.linspace(low, high, 41, axis=1)
    assert interpolate(special.expit, low, high, 1000)(x) == pytest.approx(special.expit(x), 1e-8)
    assert interpolate(special.expit, low, high, 20) is None
    assert interpolate(lambda x: 1 + np.abs(x), low, high, 1000) is None
    assert interpolate(lambda x: np.maximum(x, 0), low, high, 1000) is None


@pytest.mark.parametrize("options", [{"link": "latent"}, {"family": "poisson", "upper": 12}])
def test_interpolated_means_and_contrasts_are_the_direct_ones(options, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": np.arange(240) % 60, "g": np.arange(240) // 30})
    data["x"] = rng.normal(size=240)
    data["y"] = rng.poisson(np.exp(1.5 + 0.2 * data.x + rng.normal(0, 0.2, 60)[data.f])).clip(0, 12)
    fit = short_fit("y ~ x + C(f) + (1|g)", data, **options, draws=10, warmup=60, random="normal")
    made = []
    for module in predictor, average:

        def noting(*given, module=module):
            series = interpolate(*given)
            made.append((module, series is not None))
            return series

        monkeypatch.setattr(module, "interpolate", noting)

    def results():
        effects = fit.effects()[["estimate", "conf_low", "conf_high"]].to_numpy().ravel()
        return np.concatenate([fit.predict(), fit.predict(random="population"), effects])

    quick = results()
    assert {(predictor, True), (average, True)} <= set(made)
    for module in predictor, average:
        monkeypatch.setattr(module, "interpolate", lambda *_: None)
    assert quick == pytest.approx(results(), rel=1e-5, abs=1e-6)


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_loo_thins_the_draws_of_many_rows(monkeypatch):
    fit = classic("epilepsy")
    whole = fit.loo()
    monkeypatch.setattr(scores, "_LOO_VALUES", 1)
    monkeypatch.setattr(scores, "_LEAST_LOO_DRAWS", 500)
    thinned = fit.loo()
    assert thinned._largest_k == pytest.approx(1 - 1 / np.log10(500))
    assert 0 < abs(thinned.elpd - whole.elpd) < 0.25 * whole.se


def test_only_people_see_a_bar_and_only_for_long_work(monkeypatch, capsys):
    fit = classic("epilepsy")
    expected = fit.predict()
    monkeypatch.delitem(progress.sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress.multiprocessing, "parent_process", lambda: None)
    monkeypatch.setattr(progress.threading, "main_thread", progress.threading.current_thread)
    for is_terminal, patience in (True, np.inf), (False, 0), (True, 0):
        monkeypatch.setattr(progress.sys.stderr, "isatty", lambda answer=is_terminal: answer)
        monkeypatch.setattr(progress, "_PATIENCE_SECONDS", patience)
        assert fit.predict().equals(expected)
        assert ("Computing" in capsys.readouterr().err) == (is_terminal and not patience)


@pytest.mark.parametrize("term", ["x", "log(size)"])  # The second needs very short differences.
def test_rough_means_leave_effects_and_fitted_values_as_they_were(term, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "t": rng.uniform(0.5, 3, 200)})
    data["y"] = rng.poisson(data.t * np.exp(0.5 + 0.5 * data.x))
    data["size"] = np.exp(3 * data.x)
    fit = short_fit(f"y ~ {term} + offset(log(t))", data, link="latent", draws=20, warmup=60)

    def results():
        effects = fit.effects()[["estimate", "conf_low", "conf_high"]].to_numpy().ravel()
        return effects, fit.predict().to_numpy()

    effects, fitted = results()
    monkeypatch.setattr(predictor, "_MANY_VALUES", 0)
    rough_effects, rough_fitted = results()
    assert 0 < np.abs(rough_fitted / fitted - 1).max() < 2e-6
    assert rough_effects == pytest.approx(effects, rel=2e-4)  # A slope is a short difference.
