import numpy as np
import pandas as pd
import pytest

import countmix as cm
from tests.conftest import short_fit

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 12, 600)
GRID = pd.DataFrame({"x": np.linspace(0.1, 11.9, 60)})


def counts(latent):
    return np.maximum(np.ceil(latent + np.random.default_rng(1).normal(size=len(latent))), 0)


def curves(fit, new=GRID):
    return fit.get_prediction(new, "latent").draws.reshape(-1, len(new))


def recovered(formula, truth, link, **columns):
    """Fit counts that follow `truth`. Returns a function from rows to draws on the scale of `truth`.

    Under either link, a row measures the truth with an error of about one.
    """
    data = {"x": X, **columns}
    if link == "latent":
        fit = short_fit(formula, data | {"y": counts(truth)}, transform="identity")
        return lambda new: curves(fit, new)
    y = np.random.default_rng(1).poisson(np.exp(1 + truth / 3))
    fit = short_fit(formula, data | {"y": y}, chains=1)
    return lambda new: 3 * (curves(fit, new) - 1)


@pytest.mark.parametrize(
    "term",
    [
        "bs(x)",
        "bs(x, knots=[1, 2, 4, 6, 7, 9, 11])",
        "bs(x, degree=2, penalty=1, df=20)",
        "gp(x, k=40)",
        "gp(x, kernel='matern52', k=40)",
    ],
)
def test_a_curve_is_recovered(term, link):
    draws = recovered(f"y ~ {term}", 4 + 2 * np.sin(X), link)(GRID)
    error = draws.mean(axis=0) - 4 - 2 * np.sin(GRID.x)
    assert np.sqrt(np.mean(error**2)) < 0.25
    assert np.mean(np.abs(error) < 2.5 * draws.std(axis=0)) > 0.85


@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_every_draw_of_a_monotone_curve_is_monotone(direction, sign, link):
    truth = lambda x: 8 + sign * 3 * np.tanh(x - 6)  # noqa: E731
    draws = recovered(f"y ~ bs(x, monotone='{direction}')", truth(X), link)(GRID)
    assert np.all(sign * np.diff(draws) > -1e-9)
    assert np.abs(draws.mean(axis=0) - truth(GRID.x)).max() < 0.6


def test_a_cyclic_curve_repeats(link):
    curve = recovered("y ~ bs(x, cyclic=12)", 5 + 2 * np.cos(X * np.pi / 6), link)
    assert curve(GRID) == pytest.approx(curve(GRID + 36))
    assert np.abs(curve(GRID).mean(axis=0) - 5 - 2 * np.cos(GRID.x * np.pi / 6)).max() < 0.3


def test_a_varying_coefficient(link):
    w = np.cos(np.arange(600))
    curve = recovered("y ~ bs(x):w", 9 + 3 * np.sin(X / 2) * w, link, w=w)
    slope = curve(GRID.assign(w=1)) - curve(GRID.assign(w=0))
    assert np.sqrt(np.mean((slope.mean(axis=0) - 3 * np.sin(GRID.x / 2)) ** 2)) < 0.3


def test_a_spline_continues_as_a_line():
    fit = short_fit("y ~ bs(x)", {"x": X, "y": counts(4 + 2 * np.sin(X))})
    with pytest.warns(cm.DataWarning, match="straight line"):
        beyond = curves(fit, pd.DataFrame({"x": [X.max(), X.max() + 1, X.max() + 2]}))
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-9)


def test_the_grid_agrees_with_the_exact_process_and_reports_its_error():
    data = {"x": X[:80], "y": counts(4 + 2 * np.sin(X[:80]))}
    exact, gridded = (
        short_fit(f"y ~ gp(x{k})", data, transform="identity") for k in ("", ", k=50")
    )
    inside = GRID[GRID.x.between(X[:80].min(), X[:80].max())]
    a, b = curves(exact, inside), curves(gridded, inside)
    assert np.all(np.abs(a.mean(axis=0) - b.mean(axis=0)) < 0.4 * a.std(axis=0))
    assert b.std(axis=0).mean() == pytest.approx(a.std(axis=0).mean(), rel=0.1)
    assert "exact at 80 places" in str(exact.summary())
    assert "grid of 50 nodes, error" in " ".join(str(gridded.summary()).split())
    with pytest.warns(cm.ConvergenceWarning) as caught:
        short_fit("y ~ gp(x, k=5)", data, transform="identity")
    assert any("too coarse" in str(warning.message) for warning in caught)


def test_far_from_the_data_a_process_returns_to_its_prior(link):
    fit = short_fit(
        "y ~ gp(x, trend=False)",
        {"x": X[:60], "y": counts(6 + 2 * np.sin(X[:60]))},
        link=link,
        transform="identity",
        draws=500,
    )
    far = (
        curves(fit, pd.DataFrame({"x": [500.0, 500.001, 900.0]}))
        - fit.draws.Intercept.to_numpy()[:, None]
    )
    white = far / fit.draws["sd(gp(x))"].to_numpy()[:, None]
    assert np.cov(white.T) == pytest.approx(
        np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]), abs=4 * np.sqrt(2 / 1000)
    )


def test_without_noise_the_process_passes_through_every_bin():
    x = np.linspace(0, 10, 60)
    y = np.ceil(3 + 2.5 * np.sin(x))
    fit = short_fit("y ~ gp(x)", {"x": x, "y": y}, noise=False, warmup=300)
    assert np.all(np.abs(curves(fit, pd.DataFrame({"x": x})) - (y - 0.5)) < 0.501)
    assert "sd(residual)" not in fit.draws


def test_prior_simulation_follows_the_priors():
    priors = {"Intercept": cm.priors.Normal(5, 1), "sd(residual)": cm.priors.LogNormal(0.5, 0.01)}
    model = cm.CountMix.from_formula("y ~ 1", {"y": [1, 2]}, transform="identity", priors=priors)
    drawn, latent = (
        model.simulate_prior(size=4000, which=which, seed=0).iloc[0]
        for which in ("count", "latent")
    )
    assert (latent.mean(), latent.std()) == pytest.approx((5, 1), abs=0.07)
    assert (drawn.mean(), drawn.var()) == pytest.approx((5.5, 1.25 + 1 / 12), abs=0.12)
    assert "Intercept    ~ Normal(mean=5, sd=1)" in str(model.priors)
