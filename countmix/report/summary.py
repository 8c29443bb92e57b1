"""The tables of `summary()`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from countmix.design.design import Design
from countmix.design.terms.linear import Linear
from countmix.errors import DataError, FormulaError, few
from countmix.families.choice import dispersion_follows_fixed_effects, has_log_link
from countmix.posterior.draws.intervals import (
    describe,
    describe_coefficients,
    is_ruled_by_tail,
    tail_probability,
    tails,
)
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.wald import smooth_tests
from countmix.posterior.effects.average import MOST_ROWS, average_effects
from countmix.posterior.effects.proportional import moving_the_mean
from countmix.posterior.effects.turning import rises_and_falls
from countmix.posterior.term_tests.statistic import Test
from countmix.report.robust_notes import inference, opinion_notes, shape_notes, switch_notes
from countmix.report.tables import Summary, Table, number

_DISTRIBUTIONS = {
    "dp_mixture": "Dirichlet process mixture",
    "dp": "Dirichlet process",
    "normal": "normal",
}


def _dropped(linear: Linear) -> list[str]:
    names = set(linear.names)
    dropped = [name for name in linear.all_names if name not in names]
    if not dropped:
        return []
    return [f"No coefficient for {few(dropped, 10)}: empty, or aliased with other terms."]


def _recording(design: Design) -> dict[str, str]:
    """The header's line for a zero part or truncation."""
    if option := design.options.zero_option:
        terms = getattr(design.options, option).strip().removeprefix("~").split()
        return {option.replace("_", " ").capitalize(): " ".join(["~", *terms])}
    if design.lower:
        return {"Truncation": f"counts below {design.lower} could not have been recorded"}
    return {}


def _header(posterior: Posterior) -> Table:
    design = posterior.design
    run = posterior.run
    dropped = len(design.source.data) - len(design.rows)
    observations = str(design.rows.observations)
    if design.rows.frequency is not None:
        observations += f", by freq_weights from {len(design.rows)} rows"
    if dropped:
        observations += f" ({dropped} dropped)"
    series = f"{design.series.name}, {design.series.describe()}" if design.series else ""
    chains = "1 chain" if run.chains == 1 else f"{run.chains} chains"
    thinned = f", thinned by {run.thin}" if run.thin > 1 else ""
    facts = {
        "Formula": " ".join(design.source.formula.split()),
        **_recording(design),
        "Observations": observations,
        "Groups": "; ".join(
            f"{t.name} ({len(t.groups)} levels, {_DISTRIBUTIONS[t.distribution]})"
            for t in design.random
        ),
        "Exposure": ", ".join(design.namespace.columns(design.offsets)),
        "Family": design.options.family,
        "Link": design.options.link,
        **design.family.header(series),
        "Inference": inference(posterior),
        "Draws": f"{chains} of {run.draws}{thinned}, after {run.warmup} of warm-up; seed {run.seed}",
    }
    facts = {name: text for name, text in facts.items() if text}
    return Table(
        "",
        pd.Series(facts).to_frame("value"),
        [],
        [[f"{name}:", text] for name, text in facts.items()],
        [*design.remarks, *switch_notes(posterior)],
    )


def _ends(alpha: float) -> list[str]:
    low, high = tails(alpha)
    return [f"[{low:g}", f"{high:g}]"]


def _ess(frame: pd.DataFrame) -> list[str]:
    return ["" if math.isnan(ess) else f"{ess:.0f}" for ess in frame.ess_bulk]


def _probability(value: float, least: float = 0.001) -> str:
    return f"<{least:.3f}" if value < least else f"{value:.3f}"


def _cells(frame: pd.DataFrame, columns: Sequence[str], *more: Sequence[str]) -> list[list[str]]:
    """Each row's label, its numbers in `columns`, and its entry in each of `more`."""
    return [
        [name, *map(number, values), *texts]
        for name, values, *texts in zip(
            frame.index, frame[list(columns)].to_numpy(), *more, strict=True
        )
    ]


def _tail_notes(draws: Mapping[str, np.ndarray]) -> list[str]:
    ruled = [name for name, values in draws.items() if is_ruled_by_tail(values)]
    if not ruled:
        return []
    return [
        f"A far tail rules the mean of {', '.join(ruled)}, so the estimate is at or nearer the "
        "median. Report it with its interval, and not its std err."
    ]


def _parameters(
    title: str,
    draws: Mapping[str, np.ndarray],
    alpha: float,
    watched: pd.DataFrame,
    notes: Sequence[str] = (),
) -> Table:
    estimates = describe(draws, alpha)
    frame = estimates.join(watched)
    cells = [
        [name, *(number(x, 3 if draws[name].dtype.kind == "f" else 1) for x in row), ess]
        for (name, row), ess in zip(estimates.iterrows(), _ess(frame), strict=True)
    ]
    header = ["", "mean", "std err", *_ends(alpha), "ESS"]
    return Table(title, frame, header, cells, [*notes, *_tail_notes(draws)])


def _ratio_note(design: Design, median: str) -> str:
    note = f"ratio is exp of the {median}, and the interval is the ratio's."
    constant = design.fixed.constant
    if constant is None:
        return note
    rates = [name for name, part in zip(design.fixed.names, constant, strict=True) if part]
    which = rates[0] if len(rates) == 1 else few(rates)
    per = " per unit of exposure" if design.offsets else ""
    return f"{note} For {which} it is a rate{per}."


def _coefficients(posterior: Posterior, alpha: float, watched: pd.DataFrame) -> Table:
    design = posterior.design
    is_robust = posterior.robustness is not None
    notes = [design.family.coefficient_note(bool(design.offsets))]
    if design.zero:
        notes.append(
            "They are ratios of the count part only, before the zero part acts. The average "
            "effects below are of both parts together."
        )
    if design.lower:
        notes.append(
            "They are ratios of the mean before truncation. The average effects below are of the "
            "recorded counts."
        )
    if has_log_link(design.family):
        notes.append(_ratio_note(design, "draws' median" if is_robust else "posterior median"))
    if is_robust:
        notes.append("2*tail is the two-sided p-value, as far as the draws resolve it.")
    else:
        notes.append("2*tail is twice the smaller posterior probability of either sign.")
    notes += _dropped(design.fixed.linear)
    return _coefficient_table("Coefficients", posterior, "fixed", alpha, watched, notes)


def _zero_tables(posterior: Posterior, alpha: float, watched: pd.DataFrame) -> list[Table]:
    zero = posterior.design.zero
    if zero is None:
        return []
    title = f"Zero part (logit of the chance of {'a' if zero.is_hurdle else 'an extra'} zero)"
    notes = ["ratio is the odds ratio, with its interval; for an intercept it is the odds."]
    notes += _dropped(zero.fixed.linear)
    levels = [f"{term.name}: {len(term.groups)} levels, normal." for term in zero.random]
    sds = posterior.groups["zero random"]
    return [
        _coefficient_table(title, posterior, "zero", alpha, watched, notes),
        _parameters("Random effects of the zero part", sds, alpha, watched, levels),
    ]


def _coefficient_table(
    title: str,
    posterior: Posterior,
    group: str,
    alpha: float,
    watched: pd.DataFrame,
    notes: list[str],
) -> Table:
    """Under the log link, 80 columns have room for one interval: the ratio's is printed."""
    draws = posterior.groups[group]
    frame = describe_coefficients(draws, alpha)
    frame["tail"] = [tail_probability(values) for values in draws.values()]
    frame = frame.join(watched)
    least = max(math.ceil(2000 / len(posterior)) / 1000, 0.001)  # What these draws can resolve.
    signs = [_probability(tail, least) for tail in frame["tail"]]
    with_ratios = has_log_link(posterior.design.family)
    if with_ratios:
        with np.errstate(over="ignore"):
            frame["ratio"] = np.exp([np.median(values) for values in draws.values()])
            frame["ratio_low"] = np.exp(frame.conf_low)
            frame["ratio_high"] = np.exp(frame.conf_high)
        columns = ["estimate", "std_err", "ratio", "ratio_low", "ratio_high"]
        header = ["", "coef", "std err", "ratio", *_ends(alpha), "2*tail", "ESS"]
    else:
        columns = ["estimate", "std_err", "conf_low", "conf_high"]
        header = ["", "coef", "std err", *_ends(alpha), "2*tail", "ESS"]
    cells = _cells(frame, columns, signs, _ess(frame))
    return Table(title, frame, header, cells, notes, tight=with_ratios)


def _spread_notes(design: Design) -> list[str]:
    notes = []
    spread = design.family.spread_parameter()
    if spread and design.dispersion.names:
        follows_mean = dispersion_follows_fixed_effects(design.family)
        which = "at a typical count" if follows_mean else "(the geometric mean over the rows)"
        notes.append(
            f"{spread.name} is for the average row {which}, and not for the reference level, as "
            "the dispersion terms are centred."
        )
    moving = moving_the_mean(design)
    if only := [name for name in design.predictors() if name not in moving]:
        notes.append(
            f"Only in dispersion=, so with no effect on the expected count: {', '.join(only)}."
        )
    return notes


def _family_tables(posterior: Posterior, alpha: float, watched: pd.DataFrame) -> list[Table]:
    """Dispersion terms that follow the fixed effects may be many, and have a table of their own."""
    family = posterior.design.family
    draws = posterior.groups["noise"]
    spread = family.spread_parameter()
    of_family = _spread_notes(posterior.design) + shape_notes(posterior)
    if not spread or not dispersion_follows_fixed_effects(family):
        return [_parameters(family.parameters_title, draws, alpha, watched, of_family)]
    terms = {name: values for name, values in draws.items() if name.startswith("dispersion(")}
    others = {name: values for name, values in draws.items() if name not in terms}
    frame = describe(terms, alpha).join(watched)
    notes = [
        f"Each is a change in log {spread.name} per unit. They set the spread of the counts, "
        "and not their rate."
    ]
    if left_out := posterior.design.dispersion.left_out:
        notes.append(
            f"Left out, as too many columns: {few(left_out, 30)}. To let the spread follow any of "
            "them, name it in dispersion=."
        )
    cells = _cells(frame, ["estimate", "conf_low", "conf_high"], _ess(frame))
    return [
        _parameters(family.parameters_title, others, alpha, watched, of_family),
        Table(
            "Dispersion",
            frame,
            ["", "mean", *_ends(alpha), "ESS"],
            cells,
            notes + _tail_notes(terms),
        ),
    ]


def _test_in_words(test: Test) -> str:
    if math.isnan(test.pvalue):
        return f"no test, as {test.note}"
    figures = f"edf {test.df:.1f}, chi2 {test.statistic:.1f}, p {_probability(test.pvalue)}"
    return f"{figures}, {test.note}" if test.note else figures


def _smooth_notes(posterior: Posterior) -> list[str]:
    """Each smooth's basis and its test, and then the tests of any that overlap."""
    tests = dict(smooth_tests(posterior))
    notes = []
    for k, smooth in enumerate(posterior.design.smooths):
        result = _test_in_words(tests.pop(smooth.name))
        notes.append(f"{smooth.name}: {smooth.describe(posterior[f'hyper/{k}'])}; {result}.")
    notes += [f"{name}: {_test_in_words(test)}." for name, test in tests.items()]
    return [*notes, "edf is the effective degrees of freedom; the test is that the curve is flat."]


def _varying_effect_notes(design: Design) -> list[str]:
    """An average over the fitted levels leaves out how much a new level's effect may differ."""
    notes = []
    for term in design.random:
        code = [factor for linear in term.linears for factor in linear.factors]
        code += [axis for curve in term.curves for axis in curve.spline.axes]
        if varying := design.namespace.columns(code):
            notes.append(
                f"The effect of {', '.join(varying)} varies with {term.name}, and its average and "
                f"interval are for these {len(term.groups)} levels of {term.name} only. "
                "effects(random='population') gives the average for a new level, and "
                "effects(random='typical') the effect in a typical one."
            )
    return notes


def _effects(posterior: Posterior, alpha: float) -> tuple[Table, list[str]]:
    title = "Average effects on the expected count"
    notes: list[str] = []
    try:
        frame = average_effects(posterior, "fitted", alpha, [], {}, None, notes.append)
    except (DataError, FormulaError) as error:  # A predictor cannot be varied alone.
        return Table(title, pd.DataFrame(), [], []), [f"Average effects are not available: {error}"]
    values = frame[["estimate", "conf_low", "conf_high"]].to_numpy(float).reshape(-1, 6)
    rows = frame[::2]
    cells = []
    for term, contrast, row in zip(rows.term, rows.contrast, values, strict=True):
        if contrast.startswith("per ") and rises_and_falls(posterior, term):
            cells.append([f"{term}: rises and falls", *[""] * len(row)])
            notes.append(f"No one ratio describes the curve in {term}: see effects({term!r}).")
        else:
            cells.append([f"{term}: {contrast}", *(number(value) or "NaN" for value in row)])
    size = len(posterior.design.rows)
    sample = f"an even sample of {MOST_ROWS} rows" if size > MOST_ROWS else "the observed rows"
    notes.append(f"Averaged over {sample}, each with its own other predictors.")
    notes += _varying_effect_notes(posterior.design)
    return Table(
        title, frame, ["", "ratio", *_ends(alpha), "diff", *_ends(alpha)], cells, notes
    ), []


def _convergence(watched: pd.DataFrame, concerns: list[str]) -> list[str]:
    figures = f"largest R-hat {watched.r_hat.max():.3f}, smallest ESS {watched.ess_bulk.min():.0f}"
    warnings = [f"Warning: {concern}" for concern in concerns]
    if watched.r_hat.isna().all():
        return warnings
    verdict = "" if concerns else "; no problem found"
    return [f"Convergence: {figures}{verdict}.", *warnings]


def summarise(
    posterior: Posterior, alpha: float, watched: pd.DataFrame, concerns: list[str]
) -> Summary:
    """All tables, in the order that they are printed."""
    design = posterior.design
    bases = _smooth_notes(posterior)
    curves = [note for term in design.random for note in term.curve_notes(design.smooths)]
    effects, problems = _effects(posterior, alpha)
    tables = [
        _header(posterior),
        _coefficients(posterior, alpha, watched),
        _parameters("Smooths", posterior.groups["smooths"], alpha, watched, bases),
        _parameters("Random effects", posterior.groups["random"], alpha, watched, curves),
        *_zero_tables(posterior, alpha, watched),
        *_family_tables(posterior, alpha, watched),
        effects,
    ]
    title = "Robust log-linear model for counts" if posterior.robustness else design.family.title
    notes = problems + opinion_notes(posterior) + _convergence(watched, concerns)
    return Summary(title, tables, notes)
