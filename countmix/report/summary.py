"""The tables of `summary()`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import pandas as pd

from countmix.design.design import Design
from countmix.errors import DataError, FormulaError, few
from countmix.posterior.draws.intervals import describe, tail_probability, tails
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.average import MOST_ROWS, average_effects
from countmix.report.tables import Summary, Table, number

_DISTRIBUTIONS = {
    "dp_mixture": "Dirichlet process mixture",
    "dp": "Dirichlet process",
    "normal": "normal",
}


def _dropped(design: Design) -> list[str]:
    names = set(design.fixed.names)
    dropped = [name for name in design.fixed.linear.all_names if name not in names]
    if not dropped:
        return []
    return [f"No coefficient for {few(dropped, 10)}: empty, or aliased with other terms."]


def _header(posterior: Posterior) -> Table:
    design = posterior.design
    run = posterior.run
    dropped = len(design.source.data) - len(design.rows)
    observations = str(len(design.rows))
    if dropped:
        observations += f" ({dropped} dropped)"
    series = f"{design.series.name}, {design.series.describe()}" if design.series else ""
    chains = "1 chain" if run.chains == 1 else f"{run.chains} chains"
    thinned = f", thinned by {run.thin}" if run.thin > 1 else ""
    facts = {
        "Formula": " ".join(design.source.formula.split()),
        "Observations": observations,
        "Groups": "; ".join(
            f"{t.name} ({len(t.groups)} levels, {_DISTRIBUTIONS[t.distribution]})"
            for t in design.random
        ),
        "Exposure": ", ".join(design.namespace.columns(design.offsets)),
        **design.family.header(series),
        "Draws": f"{chains} of {run.draws}{thinned}, after {run.warmup} of warm-up; seed {run.seed}",
    }
    facts = {name: text for name, text in facts.items() if text}
    return Table(
        "",
        pd.Series(facts).to_frame("value"),
        [],
        [[f"{name}:", text] for name, text in facts.items()],
    )


def _ends(alpha: float) -> list[str]:
    low, high = tails(alpha)
    return [f"[{low:g}", f"{high:g}]"]


def _parameters(
    title: str,
    posterior: Posterior,
    group: str,
    alpha: float,
    watched: pd.DataFrame,
    notes: Sequence[str] = (),
) -> Table:
    draws = posterior.groups[group]
    frame = describe(draws, alpha)
    cells = [
        [name, *(number(x, 3 if draws[name].dtype.kind == "f" else 1) for x in row)]
        for name, row in frame.iterrows()
    ]
    header = ["", "coef" if group == "fixed" else "mean", "std err", *_ends(alpha)]
    if group == "fixed":
        frame["tail"] = [tail_probability(values) for values in draws.values()]
        least = max(math.ceil(2000 / len(posterior)) / 1000, 0.001)  # What these draws can resolve.
        for row, tail in zip(cells, frame["tail"], strict=True):
            row.append(f"<{least:.3f}" if tail < least else f"{tail:.3f}")
        header.append("2*tail")
    frame = frame.join(watched)
    for row, ess in zip(cells, frame.ess_bulk, strict=True):
        row.append("" if math.isnan(ess) else f"{ess:.0f}")
    return Table(title, frame, [*header, "ESS"], cells, notes)


def _effects(posterior: Posterior, alpha: float) -> tuple[Table, list[str]]:
    title = "Average effects on the expected count"
    notes: list[str] = []
    try:
        frame = average_effects(posterior, "fitted", alpha, [], {}, None, notes.append)
    except (DataError, FormulaError) as error:  # A predictor cannot be varied alone.
        return Table(title, pd.DataFrame(), [], []), [f"Average effects are not available: {error}"]
    values = frame[["estimate", "conf_low", "conf_high"]].to_numpy(float).reshape(-1, 6)
    labels = (frame.term + ": " + frame.contrast)[::2] if len(frame) else []
    cells = [
        [label, *(number(value) or "NaN" for value in row)]
        for label, row in zip(labels, values, strict=True)
    ]
    if len(posterior.design.rows) > MOST_ROWS:
        notes.append(f"Averaged over an even sample of {MOST_ROWS} rows.")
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
    bases = [
        f"{s.name}: {s.describe(posterior[f'hyper/{k}'])}." for k, s in enumerate(design.smooths)
    ]
    legend = "2*tail is twice the smaller posterior probability of either sign."
    effects, problems = _effects(posterior, alpha)
    tables = [
        _header(posterior),
        _parameters(
            "Coefficients",
            posterior,
            "fixed",
            alpha,
            watched,
            [design.family.coefficient_note(bool(design.offsets)), legend, *_dropped(design)],
        ),
        _parameters("Smooths", posterior, "smooths", alpha, watched, bases),
        _parameters("Random effects", posterior, "random", alpha, watched),
        _parameters(design.family.parameters_title, posterior, "noise", alpha, watched),
        effects,
    ]
    return Summary(design.family.title, tables, problems + _convergence(watched, concerns))
