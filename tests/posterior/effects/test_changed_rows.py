"""Effects and predictions for rows that the fit did not see.

Most cases use draws from the prior: what is tested holds for every draw, so no fit is needed.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.draws.prior import prior_draws

rng, row = np.random.default_rng(0), np.arange(72)
DATA = pd.DataFrame(
    {
        "y": rng.poisson(6, 72) + 1,
        "x": rng.uniform(1, 9, 72),
        "t": rng.uniform(1, 4, 72),
        "skewed": np.exp(rng.normal(3, 2, 72)),
        "k": rng.permutation(row % 6),
        "site": row // 18,
        "f": np.array(list("abc"))[row % 3],
        "h": np.array(list("uv"))[row % 2],
    }
)
GAPPY = DATA.query("f != 'c' or h != 'v'")
NUMBERS = ["estimate", "conf_low", "conf_high"]


@pytest.fixture
def drawn(link):
    def from_the_prior(formula, data=DATA, **options):
        options = {"link": link, "transform": "sqrt", "random": "normal"} | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.DataWarning)
            model = cm.CountMix.from_formula(formula, data, **options)
        return cm.CountMixResults(model, prior_draws(model._design, 20, 1))

    return from_the_prior


def not_estimable():
    return pytest.warns(cm.DataWarning, match="cannot estimate")


def same_numbers(first, second):
    return first[NUMBERS].to_numpy() == pytest.approx(second[NUMBERS].to_numpy())


@pytest.mark.parametrize("random", ["fitted", "typical", "population"])
def test_changing_a_predictor_keeps_the_group(random, drawn):
    shared = drawn("y ~ x + site + (1|site)")
    apart = drawn("y ~ x + site + (1|copy)", DATA.assign(copy=DATA.site))
    for asked in [{}, {"term": "site"}, {"term": "x"}, {"at": {"site": 1}}]:
        assert same_numbers(*(fit.effects(**asked, random=random) for fit in (shared, apart)))


def test_changing_a_predictor_keeps_the_exposure(drawn):
    shared = drawn("y ~ t", exposure="t")
    apart = drawn("y ~ t", DATA.assign(copy=DATA.t), exposure="copy")
    for asked in [{}, {"term": "t", "at": {"t": [1, 3]}}]:
        assert same_numbers(shared.effects(**asked), apart.effects(**asked))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ f*h", {}),
        ("y ~ bs(x):f:h", {}),
        ("y ~ f + h", {"dispersion": "~ f*h"}),
        ("y ~ f + h + (f*h|site)", {}),
    ],
)
def test_an_empty_cell_is_nan(formula, options, drawn):
    fit = drawn(formula, GAPPY, **options)
    new = DATA[:6].assign(x=5.0)
    for method in (fit.predict, fit.log_predictive, lambda rows: fit.simulate(rows)[0]):
        with not_estimable():
            assert method(new).isna().tolist() == [False] * 5 + [True]
    with not_estimable():
        assert fit.get_prediction(new[5:]).summary_frame().isna().all(axis=None)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ bs(x) + z", "y ~ bs(x) + bs(z)"])
@pytest.mark.parametrize("shift", [0, 1e9])
def test_aliased_numbers_can_only_move_together(formula, shift, drawn):
    fit = drawn(formula + " + h", DATA.assign(z=2 * DATA.x + shift))
    with not_estimable():
        found = fit.predict({"x": [3, 3], "z": [6 + shift, 7 + shift], "h": ["u", "u"]})
    assert found.isna().tolist() == [False, True]
    with not_estimable():
        effects = fit.effects(contrast="ratio").set_index("term").estimate
    assert effects.isna().to_dict() == {"x": True, "z": True, "h": False}


def test_a_column_that_a_smooth_always_covers_loses_nothing(drawn):
    assert drawn("y ~ x + bs(x)").effects().estimate.notna().all()


def test_a_curve_is_estimable_beside_a_number_that_goes_with_a_factor(drawn, plain_means):
    fit = drawn("y ~ x + C(site) + height", DATA.assign(height=DATA.site**2))
    expected = fit.predict(DATA.assign(x=4, height=DATA.site**2)).mean()
    assert fit.effects("x", at={"x": [4]}).estimate.item() == pytest.approx(expected)


def test_only_what_needs_an_empty_cell_is_missing(drawn):
    fit = drawn("y ~ k + f*h", GAPPY)
    with not_estimable():
        found = fit.effects(contrast="ratio").set_index("contrast").estimate.isna()
    assert found.to_dict() == {"per unit": False, "b vs a": False, "c vs a": True, "v vs u": True}
    with not_estimable():
        curves = fit.effects("f", by="h", band="simultaneous")
    assert curves.conf_low.isna().tolist() == [False] * 5 + [True]
    with not_estimable():
        assert fit.onset("k", by="f")["any"].isna().tolist() == [False, False, True]
    with not_estimable():
        fit.plot()
    assert "cannot estimate" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("formula", ["y ~ f*h", "y ~ bs(x):f:h", "y ~ f*I(h == 'u')"])
def test_a_cell_of_zeros_is_named(formula):
    data = DATA.assign(y=DATA.y * (row % 6 > 0))
    with pytest.warns(cm.DataWarning, match="Every count is zero where f:.* is 'a:(u|True)'"):
        cm.CountMix.from_formula(formula, data)


@pytest.mark.parametrize("term", ["log(skewed)", "bs(log(skewed))", "I(skewed^0.25)"])
def test_a_slope_is_the_average_derivative(term, drawn):
    fit = drawn(f"y ~ {term}", transform="identity")
    rows = DATA[["skewed"]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.DataWarning)  # Just beyond the spline's range.
        above, below = (fit.get_prediction(rows * (1 + h)).draws[0] for h in (1e-6, -1e-6))
    slopes = np.mean((above - below) / (2e-6 * DATA.skewed.to_numpy()), axis=1)
    found = fit.effects(contrast="difference").iloc[0]
    expected = np.quantile(slopes, [0.025, 0.975])
    assert [found.conf_low, found.conf_high] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("term", "values", "labels"),
    [
        ("I(k > 0)", [0, 1], ["1 to 5 vs 0"]),
        ("C(k > 2)", [0, 3], ["3 to 5 vs 0 to 2"]),
        ("np.floor(k / 2)", [0, 2, 4], ["2 to 3 vs 0 to 1", "4 to 5 vs 0 to 1"]),
        ("np.mod(k, 3)", [0, 1, 2], ["1, 4 vs 0, 3", "2, 5 vs 0, 3"]),
        ("C(k)", range(6), [f"{k} vs 0" for k in range(1, 6)]),
    ],
)
def test_steps_get_a_contrast_each(term, values, labels, drawn, plain_means):
    fit = drawn(f"y ~ {term}")
    heights = fit.predict({"k": list(values)}).to_numpy()
    found = fit.effects(contrast="difference")
    assert found.contrast.tolist() == labels
    assert found.estimate.to_numpy() == pytest.approx(heights[1:] - heights[0])
    assert fit.effects("k", contrast="difference").k.tolist() == list(values)[1:]


def test_a_narrow_step_is_not_missed_along_a_curve(drawn):
    fit = drawn("y ~ I(age == 8)", DATA.assign(age=row))
    assert fit.effects("age", contrast="ratio").age.tolist() == [8]


def test_a_slope_and_a_step_are_reported_apart(drawn):
    apart = drawn("y ~ k + above", DATA.assign(above=DATA.k > 2))
    fit = drawn("y ~ k + I(k > 2)")
    fit._posterior.arrays.update(apart._posterior.arrays)
    assert same_numbers(fit.effects(), apart.effects())


def test_a_slope_does_not_straddle_a_jump(drawn, plain_means):
    data = DATA.assign(age=row)
    fit = drawn("y ~ I(age * (age > 30))", data)
    above, here = (fit.predict(data.assign(age=row + h)) for h in (0, -1e-6))
    expected = np.mean(above - here) / 1e-6
    assert fit.effects(contrast="difference").estimate.item() == pytest.approx(expected, rel=0.01)


def test_an_infinite_slope_is_announced(drawn):
    with pytest.warns(cm.DataWarning, match="no finite slope where k is 0"):
        assert np.isfinite(drawn("y ~ np.sqrt(k)").effects().estimate).all()


@pytest.mark.parametrize("name", ["term", "estimate", "first", "departs"])
def test_a_predictor_may_have_the_name_of_a_result(name, drawn):
    plain = drawn("y ~ k + f")
    fit = drawn(f"y ~ k + {name}", DATA.rename(columns={"f": name}))
    for method, term in [("effects", None), ("effects", "k"), ("onset", "k")]:
        expected = getattr(plain, method)(term, by="f")
        heading = f"{name}_" if name in expected else name
        if "conditions" in expected:
            expected["conditions"] = expected.conditions.str.replace("each f", f"each {name}")
        assert getattr(fit, method)(term, by=name).equals(expected.rename(columns={"f": heading}))
    assert len(fit.plot(term="k", by=name).axes[0].lines) == 3


def test_an_option_replaces_only_its_own_part_of_the_exposure(drawn):
    fit = drawn("y ~ offset(log(t))", offset=np.log(DATA.x))
    assert fit.predict(DATA, offset=np.log(DATA.x)).equals(fit.predict())
    with pytest.raises(cm.DataError, match="unclear which part"):
        fit.predict(DATA, exposure=DATA.t)
    both = drawn("y ~ 1", exposure="t", offset="x")
    assert both.predict(DATA, exposure=2).equals(both.predict(DATA.assign(t=2)))


def test_exposure_stands_in_for_the_formulas_only_offset(drawn):
    fit = drawn("y ~ x + offset(log(t))")
    assert fit.predict(DATA[["x"]], exposure=DATA.t).equals(fit.predict())
    with pytest.warns(cm.DataWarning, match="replaces the formula's offset"):
        fit.predict(DATA, exposure=1)


def test_losing_the_exposures_dispersion_term_is_announced():
    with pytest.warns(cm.DataWarning, match=r"add \+ log\(t\) to dispersion="):
        cm.CountMix.from_formula("y ~ 1", DATA, exposure="t", dispersion="~ h", link="latent")
    for quiet in ("1", "~ h + log(t)"):
        cm.CountMix.from_formula("y ~ 1", DATA, exposure="t", dispersion=quiet, link="latent")


def test_a_row_that_the_other_folds_cannot_estimate_has_no_score(drawn):
    with not_estimable():
        score = drawn("y ~ f*h", pd.concat([GAPPY, DATA[5:6]])).kfold(2, progress=False)
    assert score.pointwise.index[score.pointwise.isna()].tolist() == [5]
    assert np.isnan(score.elpd)
