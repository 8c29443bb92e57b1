"""Zero parts and truncation through the results, on draws made by hand and on one short fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.discrete.count_model import ZeroInflatedPoisson

import countmix as cm
from countmix.design.assemble import assemble
from countmix.posterior.draws.posterior import Posterior
from countmix.priors import Normal
from countmix.sampler.run.chain import Run

DRAWS = 200
ROWS = 240
GROUPS = 12
SD = 1.3
rng = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "x": rng.normal(size=ROWS),
        "z": rng.normal(size=ROWS),
        "f": rng.choice(["a", "b"], ROWS),
        "g": np.arange(ROWS) % GROUPS,
    }
)
EFFECTS = rng.normal(0, SD, GROUPS)
COUNT_PART = rng.normal([0.8, 0.3, 0.4], 0.03, (DRAWS, 3))  # Intercept, f, x.
ZERO_PART = rng.normal([-0.7, 0.8, 0.6], 0.05, (DRAWS, 3))  # Intercept, f, z.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()


def rates(data):
    return np.exp(COUNT_PART @ [np.ones(len(data)), data.f == "b", data.x])


def logits(data):
    return ZERO_PART @ [np.ones(len(data)), data.f == "b", data.z]


def chances(data):
    return special.expit(logits(data) + EFFECTS[data.g])


def averaged_chances(data):
    return special.expit(logits(data)[..., None] + SD * NODES) @ WEIGHTS


DATA["y"] = rng.poisson(rates(DATA)[0]) * (rng.random(ROWS) > chances(DATA)[0])
POSITIVE = DATA[DATA.y > 0]


def model_of(data=DATA, formula="y ~ f + x", **options):
    return cm.CountMix.from_formula(formula, data, **{"family": "poisson"} | options)


def by_hand(option):
    arrays = {
        "kept": np.arange(DRAWS),
        "failures": np.zeros(1),
        "abandoned": np.zeros(1),
        "coefficients": COUNT_PART,
        "dispersion": np.zeros((DRAWS, 0)),
    }
    if option == "lower":
        model = model_of(POSITIVE, lower=1)
    else:
        model = model_of(**{option: "f + z + (1|g)"})
        arrays["zero/coefficients"] = ZERO_PART
        arrays["zero/effects/0"] = np.tile(EFFECTS, (DRAWS, 1))
        arrays["zero/sd/0"] = np.full(DRAWS, SD)
    return cm.CountMixResults(model, Posterior(model._design, Run(DRAWS, 0, 1, 1, 1), arrays))


@pytest.fixture(params=["zero_inflation", "hurdle", "lower"])
def option(request):
    return request.param


def own_rows(option):
    return POSITIVE if option == "lower" else DATA


def law(option, data, zero_chances=chances):
    """Probabilities by (draw, row, count)."""
    counts = np.arange(60)
    table = stats.poisson.pmf(counts, rates(data)[..., None])
    if option != "zero_inflation":
        table = table * (counts > 0) / (1 - table[..., :1])
    zero = 0 if option == "lower" else zero_chances(data)[..., None]
    return zero * (counts == 0) + (1 - zero) * table


def means(option, data, zero_chances=chances):
    return law(option, data, zero_chances) @ np.arange(60)


def test_predictions_and_scores_are_of_both_parts(option):
    fit = by_hand(option)
    data = own_rows(option)
    table = law(option, data)
    assert np.allclose(fit.predict(), means(option, data).mean(axis=0))
    assert np.allclose(fit.predict(which="zero"), table[..., 0].mean(axis=0))
    assert np.allclose(fit.predict(which="latent"), np.log(rates(data)).mean(axis=0))
    prediction = fit.get_prediction(data[:9])
    assert np.allclose(prediction.pmf().iloc[:, :8], table[:, :9, :8].mean(axis=0))
    upper = np.argmax(table[:, :9].mean(axis=0).cumsum(axis=1) >= 0.975, axis=1)
    assert np.array_equal(prediction.summary_frame().obs_ci_upper, upper)
    own = table[:, np.arange(len(data)), data.y]
    assert np.allclose(fit.log_predictive(), np.log(own.mean(axis=0)))
    assert np.allclose(fit.loo().pointwise, -np.log(np.mean(1 / own, axis=0)), atol=5e-3)


@pytest.mark.parametrize("option", ["zero_inflation", "hurdle"])
def test_new_levels_of_the_zero_part(option):
    fit = by_hand(option)
    new = DATA[:4].assign(g=[99, 99, 98, 3])
    averaged = means(option, new, averaged_chances).mean(axis=0)
    assert np.allclose(fit.predict(new.drop(columns="g"), random="population"), averaged)
    known = means(option, new[3:]).mean(axis=0)
    assert np.allclose(fit.predict(new), [*averaged[:3], *known])
    typical = means(option, new, lambda data: special.expit(logits(data)))
    assert np.allclose(fit.predict(new, random="typical"), typical.mean(axis=0))
    assert np.allclose(fit.get_prediction(new).summary_frame()["mean"], fit.predict(new))

    size = 4000
    zeros = fit.simulate(new, size, seed=1).to_numpy() == 0
    given_effect = [
        law(option, new, lambda data, u=u: special.expit(logits(data) + SD * u))[..., 0]
        for u in NODES
    ]
    first, second, third, _ = np.moveaxis(given_effect, 2, 0)
    shared = np.mean(WEIGHTS @ (first * second))
    apart = np.mean((WEIGHTS @ first) * (WEIGHTS @ third))
    assert np.mean(zeros[0] & zeros[1]) == pytest.approx(shared, abs=2 / size**0.5)
    assert np.mean(zeros[0] & zeros[2]) == pytest.approx(apart, abs=2 / size**0.5)


def test_average_effects_are_of_the_overall_count(option):
    data = own_rows(option)
    found = by_hand(option).effects(contrast="ratio").set_index("term").estimate

    def total(**changes):
        return means(option, data.assign(**changes)).sum(axis=1)

    assert found["f"] == pytest.approx(np.median(total(f="b") / total(f="a")))
    for name in ["x"] if option == "lower" else ["x", "z"]:
        ratio = total(**{name: data[name] + 1e-4}) / total(**{name: data[name] - 1e-4})
        assert found[name] == pytest.approx(np.median(ratio**5000), rel=1e-3)


def test_curves_and_onset_follow_a_predictor_of_the_zero_part():
    fit = by_hand("hurdle")
    at = {"z": [-1.0, 1.0], "f": "a", "x": 0.0}
    rows = pd.DataFrame(at)
    expected = means("hurdle", rows, averaged_chances).mean(axis=0)
    assert np.allclose(fit.effects("z", at=at).estimate, expected)
    never = special.expit(logits(rows)[..., None] + SD * NODES).prod(axis=1) @ WEIGHTS
    assert fit.onset("z", at=at)["any"].item() == pytest.approx(1 - never.mean(), abs=3e-3)


def test_checks_and_residuals_use_its_probabilities(option):
    fit = by_hand(option)
    data = own_rows(option)
    table = law(option, data)
    name, least = ("smallest", 1) if option == "lower" else ("zeros", 0)
    share = fit.check().loc[name]
    assert share.expected == pytest.approx(table[..., least].mean(), abs=3 / len(data))
    assert (share.verdict == "ok") == (option != "hurdle")  # The simulated zeros were inflated.
    uniform = special.ndtr(fit.quantile_residuals().to_numpy())
    own = (slice(None), np.arange(len(data)), data.y)
    top = table.cumsum(axis=2)[own]
    assert np.all((top - table[own] <= uniform) & (uniform <= top), axis=1).any()
    assert not fit._misfits


def test_reports_say_which_part_a_coefficient_is_of(option):
    fit = by_hand(option)
    text = " ".join(str(fit.summary()).split())
    assert max(map(len, str(fit.summary()).splitlines())) <= 80
    for kind in ("coefficients", "effects", "series", "rootogram"):
        assert fit.plot(kind).axes
    if option == "lower":
        assert "ratios of the mean before truncation" in text
        return
    assert "ratios of the count part only" in text
    assert "sd(zero(Intercept)|g)" in text
    (table,) = (own for own in fit.summary().tables if own.attrs["title"].startswith("Zero part"))
    assert np.allclose(table.ratio, np.exp(np.median(ZERO_PART, axis=0)))
    assert f"{ZERO_PART[:, 2].mean():.3f}" == cm.table([fit]).tables[0].loc["zero(z)"].item()
    exported = fit.to_arviz(predictive=False).posterior["zero(Intercept)|g"]
    assert np.allclose(exported, EFFECTS)


def test_it_is_saved_and_pickled(option, tmp_path):
    fit = by_hand(option)
    fit.save(tmp_path / "fit")
    for again in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert again.predict().equals(fit.predict())


def test_prior_simulation_follows_the_stated_prior():
    priors = {"zero(Intercept)": Normal(1, 1e-3)}
    counts = model_of(hurdle="1", priors=priors).simulate_prior(size=40, seed=1).to_numpy()
    assert np.mean(counts == 0) == pytest.approx(special.expit(1), abs=2 / counts.size**0.5)
    assert model_of(DATA.query("y > 1"), lower=2).simulate_prior(size=9, seed=1).min(axis=None) == 2


def test_the_zero_part_misses_values_like_any_other():
    gappy = DATA.assign(z=DATA.z.mask(DATA.index == 5), g=DATA.g.mask(DATA.index == 7))
    with pytest.warns(cm.DataWarning, match="Dropped 2 of 240 rows"):
        model_of(gappy, hurdle="~ z + (1|g)")
    assert list(np.flatnonzero(by_hand("hurdle").predict(gappy).isna())) == [5, 7]


def test_the_order_of_rows_does_not_reach_the_sampler():
    first, second = (
        assemble(model_of(data, "y ~ f", hurdle="z + (1|g)")._design).zero.arrays
        for data in (DATA, DATA[::-1])
    )
    assert np.allclose(first.cells[first.cell].toarray(), second.cells[second.cell].toarray())
    assert np.array_equal(first.groupings[0].level, second.groupings[0].level)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hurdle": "1", "zero_inflation": "1"}, "not both"),
        ({"hurdle": "1", "lower": 1}, "hurdle= describes zeros"),
        ({"lower": 1}, "is below lower=1"),
        ({"lower": 3, "upper": 3}, "lower=3 and upper=3"),
        ({"lower": 1.5}, "lower must be a whole number"),
        ({"hurdle": "1", "upper": 1}, "hurdle= and upper=1"),
        ({"hurdle": "1", "data": POSITIVE}, "hurdle= needs some zeros"),
        ({"hurdle": "1", "data": DATA.assign(y=DATA.y > 0)}, "hurdle= needs some counts above 1"),
        ({"hurdle": "1", "family": "rounded", "transform": "sqrt"}, "hurdle= needs link='log'"),
        ({"lower": 1, "formula": "y ~ ar1(x|g)"}, "lower= cannot be combined with ar1"),
        ({"zero_inflation": True}, "zero_inflation takes a formula"),
        ({"zero_inflation": "~ 0"}, "has no fixed effects"),
        *(
            ({"zero_inflation": text}, "zero_inflation takes named fixed effects")
            for text in ("y ~ x", "bs(x)", "(x|g)", "offset(x)", "ar1(x|g)")
        ),
    ],
)
def test_refusals(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        model_of(**options)


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_a_fit_matches_maximum_likelihood():
    data = DATA.assign(z=10 + 3 * DATA.z)
    fit = model_of(data, zero_inflation="z").fit(draws=500, warmup=200, chains=1, seed=1)
    columns = np.column_stack([np.ones(ROWS), data.z])
    peer = ZeroInflatedPoisson(fit.model.endog, fit.model.exog, columns).fit(disp=0, maxiter=200)
    draws = fit.draws[["zero(Intercept)", "zero(z)", *fit.params.index]]
    assert np.all(np.abs(draws.mean() - peer.params) < 0.4 * peer.bse)
    assert np.allclose(draws.std(), peer.bse, rtol=0.2)
