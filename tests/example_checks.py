"""What each example must print with --quick, from a known truth or from another method.

A check takes the printed text and the script's global names. Times are not checked.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.printed import numbers, row, rows

# In posterior sds. The short runs have an ESS of 50 or more, so it is four Monte Carlo errors.
NEAR = 4 / 50**0.5
EXAMPLES = {}


def example(script, slow=False):
    def register(check):
        EXAMPLES[script] = pytest.param(script, check, marks=[pytest.mark.slow] * slow, id=script)
        return check

    return register


def sd_from(low, high):
    return (high - low) / 3.92


def assert_recovers(printed, name, truth):
    estimate, sd, *_ = row(printed, name)
    assert abs(estimate - truth) < 3 * sd < truth


def assert_column_is(printed, column, likelihood_fit, names):
    """Of coefficients side by side. Each one's standard errors are on the line below it."""
    lines = printed.splitlines()
    for name in names:
        at = next(k for k, line in enumerate(lines) if line.startswith(f"{name} "))
        sd = likelihood_fit.bse[name]
        assert row(printed, name)[column] == pytest.approx(
            likelihood_fit.params[name], abs=NEAR * sd
        )
        assert numbers(lines[at + 1])[column] == pytest.approx(sd, rel=NEAR / 2**0.5)


def assert_ratio_is(printed_row, expected, within=NEAR):
    estimate, low, high = np.log(printed_row[:3])
    assert estimate == pytest.approx(np.log(expected), abs=within * sd_from(low, high))


@example("quickstart.py")
def quickstart(printed, names):
    data = names["data"]
    for position in range(5):
        time, estimate, low, high = row(printed, str(position))
        nearby = data.follicles[(data.time - time).abs() < 0.07]
        assert estimate == pytest.approx(nearby.mean(), abs=2 * sd_from(low, high))
    formula = "follicles ~ C(mare) + cr(time, df=6, constraints='center')"
    residuals = smf.ols(formula, data).fit().resid
    assert_recovers(printed, "ar1(rho)", residuals.corr(residuals.groupby(data.mare).shift()))


@example("subject_curves.py")
def subject_curves(printed, names):
    table = np.array([row(printed, shape) for shape in names["SHAPES"]])
    assert table.sum() == 24
    assert len(set(table.argmax(axis=1))) == 3
    assert table.max(axis=1).sum() >= 22
    assert_recovers(printed, "sd(Intercept|subject)", 0.2)


@example("paper/rounding.py", slow=True)
def rounding(printed, names):
    s, mean = names["s"][names["ends"]], names["mean"][names["ends"]]
    covariance = np.exp(-0.5 * np.subtract.outer(s, s) ** 2)
    latent = np.random.default_rng(0).multivariate_normal(mean, covariance, 1_000_000)
    expected = np.cov(np.ceil(latent).clip(0).T)[0, 1]
    induced, simulated = row(printed, "Induced covariance")
    # A count has an sd of 1.04, and a product of two deviations has one of 1.3.
    assert induced == pytest.approx(expected, abs=4 * 1.3 / 1_000_000**0.5)
    assert simulated == pytest.approx(expected, abs=4 * 1.3 / 4000**0.5)
    assert row(printed, "Induced mean: at most")[0] < 4.5 * 1.04 / 4000**0.5


@example("paper/bioassay.py")
def bioassay(printed, names):
    data = names["data"]
    for position in "45":  # The two doses at which every mouse has tumours.
        (dose, burden, low, high, _), (_, first, early, late, *_) = rows(printed, position)
        mice = data[data.dose == dose]
        assert burden == pytest.approx(mice.expected.mean(), abs=4 * sd_from(low, high))
        seen = mice[mice.tumours > 0].groupby("mouse").week.min()
        assert first == pytest.approx(
            seen.mean(), abs=4 * np.hypot(sd_from(early, late), seen.sem())
        )


@example("paper/inhaler.py")
def inhaler(printed, names):
    assert_recovers(printed, "ar1(rho)", 0.35)
    assert_recovers(printed, "sd(residual)", 0.65)
    # Most of the curves' error is that of the students' mean.
    assert row(printed, "Root mean square error")[0] < 3 * row(printed, "Intercept")[1]


@example("paper/spatial.py")
def spatial(printed, names):
    """The process is short beside the cells, so the trend is nearly that of least squares."""
    plane = smf.ols("I(2 * np.sqrt(canes)) ~ east + north", names["data"]).fit()
    for name in "east", "north":
        assert row(printed, name)[0] == pytest.approx(plane.params[name], abs=plane.bse[name])


@example("paper/table1.py")
def table1(printed, names):
    spread = 0.16  # Of one replicate's deviation, at most.
    papers = [1.70, 1.78, 0.14, 0.28]
    assert row(printed, "rounded P-spline") == pytest.approx(papers, abs=3 * spread)
    for scenario, deviation in enumerate(row(printed, "step function"), 1):
        y = names["simulate"](scenario, np.random.default_rng([scenario, 0]))
        assert deviation == pytest.approx(np.abs(y - y[::40].repeat(40)).mean(), abs=0.0051)


@example("published/trial.py")
def trial(printed, names):
    patients, formula = names["patients"], "infections ~ treat + inherit + age"
    for column, model in enumerate([smf.poisson, smf.negativebinomial], 1):
        theirs = model(formula, patients, exposure=patients.years).fit(disp=False)
        assert_column_is(printed, column, theirs, ["treat[T.rIFN-g]", "age"])
        ratio = np.exp(theirs.params["treat[T.rIFN-g]"])
        assert_ratio_is(rows(printed, "rIFN-g")[column], ratio)


@example("published/zeros.py", slow=True)
def zeros(printed, names):
    owners, formula = names["owners"], names["formula"]
    poisson = smf.poisson(formula, owners).fit(disp=False)
    assert_column_is(printed, 2, poisson, ["quality", "ski[T.yes]", "income"])
    assert_ratio_is(rows(printed, "4")[2], np.exp(2 * poisson.params.quality))


@example("published/smooth.py", slow=True)
def smooth(printed, names):
    formula = "follicles ~ C(Mare) + cr(Time, df=6, constraints='center')"
    theirs = smf.poisson(formula, names["mares"]).fit(disp=False)
    trough, peak = theirs.predict(pd.DataFrame({"Mare": 1, "Time": [0.2, 0.75]}))
    for ratio in rows(printed, "0.75"):
        assert_ratio_is(ratio, peak / trough, within=1 + NEAR)  # The two smooth differently.


@example("published/mapping.py")
def mapping(printed, names):
    counties = names["counties"]
    theirs = smf.poisson("deaths ~ uvb + nation", counties, exposure=counties.expected)
    ratio = np.exp(5 * theirs.fit(disp=False).params.uvb)
    for own in rows(printed, "5"):
        assert_ratio_is(own, ratio, within=1 + NEAR)  # That model has no regions.


@example("benchmarks/accuracy.py")
def accuracy(printed, names):
    size, score, *glmmtmb, lead = row(printed, "| MASS::epil")
    assert size == 236
    assert score == pytest.approx(max(glmmtmb), abs=0.05)
    assert lead == pytest.approx(score - max(glmmtmb), abs=0.0011)


@example("benchmarks/intervals.py")
def intervals(printed, names):
    """The arm is compared between 50 subjects, and the score within them, by about 600 events."""
    width = 3.92 * np.mean([np.sqrt(4 / 50 * (0.6**2 + 1 / 10)), 1 / np.sqrt(600 * 3 / 4)])
    widths = row(printed, "| Poisson visits of 50 subjects")[1::2]
    # An sd from 50 subjects has a relative error of 0.1.
    assert widths == pytest.approx([width] * len(names["MODELS"]), rel=0.35)


@example("benchmarks/populations.py")
def populations(printed, names):
    """Doctors' visits suit the model, so the default's interval is about the sandwich's."""
    *shares, width = row(printed, "| NMES1988: visits")
    assert set(shares) <= {0, 0.5, 1}
    assert width == pytest.approx(1, abs=0.25)


@example("benchmarks/term_tests.py")
def term_tests(printed, names):
    case = names["CASES"]["A line, `s(x)`"]
    level, power = row(printed, "| A line, `s(x)`")
    assert level <= power
    assert names["countmix_pvalue"](case, names["simulate"](case, 3, 0)) < 1e-6


@example("benchmarks/race.py", slow=True)
def race(printed, names):
    sizes = [row(printed, f"| {name}")[0] for name in ("epil", "ticks", "crossed", "claims")]
    assert sizes == [236, 403, 10_000, 20_000]


@example("benchmarks/afterwards.py", slow=True)
def afterwards(printed, names):
    for link in "log", "latent":
        assert len(row(printed, f"| epil | {link}")) == 1 + len(names["TASKS"])


@example("benchmarks/speed.py")
def speed(printed, names):
    draws = 2 * 30
    for name in names["RACES"]:
        assert 1 <= row(printed, f"| {name}")[0] <= draws * np.log10(draws)  # The cap on an ESS.


@example("benchmarks/scale.py", slow=True)
def scale(printed, names):
    assert 0.05 < row(printed, "Peak memory")[0] < 20  # Other units would be 1,024 times off.
