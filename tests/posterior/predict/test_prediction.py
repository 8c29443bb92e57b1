import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countmix as cm
from countmix.posterior.predict import predictor
from countmix.posterior.predict.population import Population
from tests.conftest import classic, short_fit, skewed_components


def test_probabilities_are_the_models(epilepsy):
    fit = short_fit(
        "seizures ~ period + (1|subject)",
        epilepsy,
        transform="sqrt",
        random="normal",
        exposure="age",
        dispersion="1",
    )
    row, draws = epilepsy.iloc[[10]], fit.draws
    mean = (draws.Intercept + draws.period * row.period.item()).to_numpy()[:, None]
    edges = np.append(-np.inf, 2 * (np.sqrt(np.arange(1, 12) / row.age.item()) - 1))
    spreads = {"typical": 0, "population": draws["sd(Intercept|subject)"]}
    for random, spread in spreads.items():
        sd = np.hypot(draws["sd(residual)"], spread).to_numpy()[:, None]
        expected = np.diff(special.ndtr((edges - mean) / sd)).mean(axis=0)
        assert fit.get_prediction(row, random=random).pmf(range(11)).iloc[
            0
        ].to_numpy() == pytest.approx(expected, abs=1e-8)
        assert fit.log_predictive(row, random).item() == pytest.approx(
            np.log(expected[row.seizures.item()])
        )


def test_skewed_noise_reaches_every_kind_of_prediction(epilepsy):
    priors = {"noise(shift)": cm.priors.Normal(-3, 0.1)}
    fit = short_fit("seizures ~ period", epilepsy, transform="log", noise="skewed", priors=priors)
    row, draws = epilepsy[:1], fit.draws
    mean = draws.Intercept + draws.period * row.period.item()
    others = draws[["sd(residual)", "noise(weight)", "noise(shift)"]].to_numpy().T
    edges = np.append(-np.inf, np.log(np.arange(1, 12)))[:, None]
    expected = sum(
        share * np.diff(special.ndtr((edges - centre) / sd), axis=0)
        for share, centre, sd in skewed_components(mean.to_numpy(), *others)
    ).mean(axis=1)
    assert fit.get_prediction(row).pmf(range(11)).iloc[0].tolist() == pytest.approx(expected)
    assert fit.predict(row, "latent").item() == pytest.approx(mean.mean())
    first_visit = fit.onset("period", at={"period": [row.period.item()]})
    assert first_visit["any"].item() == pytest.approx(1 - expected[0])
    found = np.bincount(fit.simulate(row, 60_000, seed=0).iloc[0].clip(upper=11))[:11] / 60_000
    assert np.all(np.abs(found - expected) < 4 * np.sqrt(expected / 60_000))


@pytest.mark.parametrize("random", ["fitted", "typical", "population"])
def test_summaries_agree_with_the_pmf_and_with_simulation(epilepsy, random, link):
    fit, new = classic("epilepsy", link), epilepsy.iloc[[0, 30]].assign(subject=[1, 999])
    prediction = fit.get_prediction(new, random=random)
    pmf, frame = prediction.pmf(), prediction.summary_frame(0.1)
    counts, below = pmf.columns.to_numpy(), pmf.cumsum(axis=1)
    assert pmf.sum(axis=1).to_numpy() == pytest.approx(1)
    # Under the log link each draw's nodes are randomised, so the pmf has a Monte Carlo error.
    error = frame.mean_se / len(fit.draws) ** 0.5 if link == "log" else 0.0
    allowed = np.maximum(2e-3 * frame["mean"], error)
    assert np.all(np.abs(frame["mean"] - pmf @ counts) < allowed)
    assert fit.predict(new, "variance", random).to_numpy() == pytest.approx(
        pmf @ counts**2 - (pmf @ counts) ** 2, rel=0.03
    )
    assert fit.predict(new, "median", random).tolist() == (below >= 0.5).idxmax(axis=1).tolist()
    assert frame.obs_ci_upper.tolist() == (below >= 0.95).idxmax(axis=1).tolist()
    simulated = fit.simulate(new, 20_000, random, seed=0)
    assert np.all(np.abs(simulated.mean(axis=1) - frame["mean"]) < 4 * stats.sem(simulated, axis=1))
    assert prediction.draws.shape == (2, 500, 2)


def test_effects_are_reported_centred(link):
    posterior = classic("epilepsy", link)._posterior
    population = Population(posterior, 0, np.arange(len(posterior)))
    assert np.sum(population.weights * population.atoms[..., 0], axis=1) == pytest.approx(
        0, abs=1e-12
    )
    new_levels = population.draw(np.arange(2000), 0)[..., 0]
    assert np.mean(
        new_levels.var(axis=1) / posterior.scalars["sd(Intercept|subject)"] ** 2
    ) == pytest.approx(1, abs=0.02)


def test_the_latent_mean_is_coefficients_plus_effects(epilepsy):
    fit = short_fit("seizures ~ scale(age) + period + (period|subject)", epilepsy)
    own = pd.DataFrame(fit.random_effects).T.loc[epilepsy.subject].to_numpy()
    expected = fit.model.exog @ fit.params + own[:, 0] + own[:, 1] * epilepsy.period
    assert fit.predict(which="latent").to_numpy() == pytest.approx(expected.to_numpy())
    assert list(fit.cov_re) == ["Intercept", "period"]


def test_new_rows(epilepsy, link):
    fit = short_fit(
        "seizures ~ scale(age) + poly(period, 2) + treatment + (scale(period)|subject)",
        epilepsy,
        exposure="baseline",
        link=link,
    )
    new = epilepsy.drop(columns="seizures").iloc[[7, 3, 3]].set_axis(list("abb"))
    assert fit.predict(new).index.tolist() == list("abb")
    assert fit.predict(new).to_numpy() == pytest.approx(fit.fittedvalues[[7, 3, 3]].to_numpy())
    assert fit.predict(new[:1]).item() == pytest.approx(fit.fittedvalues[7])
    assert fit.predict(new.assign(age=[np.nan, 30, 30])).isna().tolist() == [True, False, False]
    assert fit.predict(new[:0]).empty
    assert fit.simulate(new, 5, seed=1).equals(fit.simulate(new, 5, seed=1))
    with pytest.raises(cm.DataError, match="did not see: 'other'"):
        fit.predict(new.assign(treatment="other"))
    with pytest.raises(cm.DataError, match="exposure 'baseline' is missing"):
        fit.predict(new.assign(baseline=np.nan))
    with pytest.raises(cm.DataError, match="random='population'"):
        fit.predict(new.drop(columns="subject"))


def test_chunks_change_nothing(epilepsy, monkeypatch, link):
    fit, new = classic("epilepsy", link), epilepsy[:12].assign(subject=[1, 998, 999] * 4)
    whole = fit.get_prediction(new).draws
    monkeypatch.setattr(predictor, "_CHUNK", 1)
    assert fit.get_prediction(new).draws == pytest.approx(whole)


def test_upper_means_that_many_or_more(epilepsy, link):
    fit = short_fit(
        "seizures ~ log(baseline)",
        epilepsy.assign(seizures=epilepsy.seizures.clip(upper=6)),
        upper=6,
        link=link,
    )
    pmf = fit.get_prediction().pmf()
    assert pmf.columns[-1] == fit.simulate(size=20, seed=0).max().max() == 6
    assert pmf[6].mean() == pytest.approx(np.mean(epilepsy.seizures >= 6), abs=0.04)


def test_dispersion_by_group(link):
    rng, arm = np.random.default_rng(0), np.arange(600) % 2
    fit = short_fit(
        "y ~ 1",
        {"y": np.ceil(rng.normal(30, 1 + 2 * arm)), "arm": arm},
        link=link,
        transform="identity",
        dispersion="~ arm",
    )
    assert fit.predict({"arm": [0, 1]}, "variance").to_numpy() == pytest.approx(
        [1 + 1 / 12, 9 + 1 / 12], rel=0.25
    )


def test_counts_of_a_trillion(link):
    counts = np.round(np.exp(np.random.default_rng(0).normal(np.log(1e12) - 1, 0.3, 200)))
    fit = short_fit("y ~ 1", {"y": counts}, link=link)
    frame = fit.get_prediction().summary_frame().iloc[0]
    assert frame["mean"] == pytest.approx(counts.mean(), rel=0.02)
    assert frame.obs_ci_upper == pytest.approx(np.quantile(counts, 0.975), rel=0.15)
    assert np.isfinite(fit.log_predictive()).all()
    with pytest.raises(cm.DataError, match="too many to list"):
        fit.get_prediction().pmf()


def test_forecasts_follow_the_ar1_formula():
    rng, noise = np.random.default_rng(0), [0.0]
    for _ in range(199):
        noise.append(0.8 * noise[-1] + rng.normal(0, 60))
    data = pd.DataFrame({"t": range(200), "y": np.ceil(1000 + np.array(noise))})
    fit = short_fit("y ~ ar1(t)", data, transform="identity")
    draws, ahead = fit.draws, np.array([1, 3, 3, 500])
    decay = draws["ar1(rho)"].to_numpy()[:, None] ** ahead
    level = draws.Intercept.to_numpy()[:, None]
    mean = level + decay * (data.y.iloc[-1] - 0.5 - level) + 0.5
    variance = np.mean(
        draws["sd(residual)"].to_numpy()[:, None] ** 2 * (1 - decay**2), axis=0
    ) + mean.var(axis=0)
    assert fit.forecast({"t": 199 + ahead}).predicted.to_numpy() == pytest.approx(
        mean.mean(axis=0), abs=0.1
    )
    assert fit.forecast({"t": 199 + ahead}, "variance").predicted.to_numpy() == pytest.approx(
        variance, rel=0.01
    )
    paths = fit.simulate({"t": [0, 1]}, 5000, seed=0)
    assert paths.T.corr().iloc[0, 1] == pytest.approx(draws["ar1(rho)"].mean(), abs=0.05)
