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
from countmix.rounding.mixtures import WIDE_RATIOS

_DISTRIBUTIONS = {
    "dp_mixture": "Dirichlet process mixture",
    "dp": "Dirichlet process",
    "normal": "normal",
}
_POWERS = {1.0: "identity", 0.5: "square root", 0.0: "log"}


def scale_name(design: Design) -> str:
    """The rounding in a word or two."""
    return (
        "sampled power"
        if math.isnan(design.power)
        else _POWERS.get(design.power, f"power {design.power:g}")
    )


def _scale_note(design: Design) -> str:
    per = " per unit of exposure" * bool(design.offsets)
    if math.isnan(design.power):
        return (
            f"Latent scale: near a {'rate' if per else 'count'} of {design.reference:.3g}{per}, these read "
            "as log rate ratios."
        )
    return {
        1.0: f"Latent scale: these are changes in counts{per}, away from zero.",
        0.0: "Latent scale: these are log rate ratios, away from zero.",
    }.get(
        design.power,
        f"Latent scale: these are changes in count^{design.power:g} / {design.power:g}{per}.",
    )


def _dropped(design: Design) -> list[str]:
    names = set(design.fixed.names)
    dropped = [name for name in design.fixed.linear.all_names if name not in names]
    if not dropped:
        return []
    return [f"No coefficient for {few(dropped, 10)}: empty, or aliased with other terms."]


def _header(posterior: Posterior) -> Table:
    design, run = posterior.design, posterior.run
    dropped = len(design.source.data) - len(design.rows)
    noise = design.noise
    if noise in WIDE_RATIOS:
        mixture = f"mixture of two normals, with sds as 1 to {WIDE_RATIOS[noise]:g}"
        noise = "skewed " * (noise == "skewed") + mixture
    facts = {
        "Formula": " ".join(design.source.formula.split()),
        "Observations": f"{len(design.rows)}" + f" ({dropped} dropped)" * bool(dropped),
        "Groups": "; ".join(
            f"{t.name} ({len(t.groups)} levels, {_DISTRIBUTIONS[t.distribution]})"
            for t in design.random
        ),
        "Exposure": ", ".join(design.namespace.columns(design.offsets)),
        "Rounding": scale_name(design)
        + f"; {design.upper:.0f} means that many or more" * (design.upper < math.inf),
        "Noise": noise
        + (f"; {design.series.name}, {design.series.describe()}" if design.series else ""),
        "Draws": f"{run.chains} chain{'s' * (run.chains > 1)} of {run.draws}"
        + f", thinned by {run.thin}" * (run.thin > 1)
        + f", after {run.warmup} of warm-up; seed {run.seed}",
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
    verdict = [f"Convergence: {figures}{'' if concerns else '; no problem found'}."] * bool(
        watched.r_hat.notna().any()
    )
    return verdict + [f"Warning: {concern}" for concern in concerns]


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
            [_scale_note(design), legend, *_dropped(design)],
        ),
        _parameters("Smooths", posterior, "smooths", alpha, watched, bases),
        _parameters("Random effects", posterior, "random", alpha, watched),
        _parameters("Residual and rounding", posterior, "noise", alpha, watched),
        effects,
    ]
    return Summary(
        "Rounded Gaussian model for counts", tables, problems + _convergence(watched, concerns)
    )
