"""Saving and loading a fit.

The file holds the formula, options, data and draws. Loading rebuilds the design from the first
three, and checks that it gives the draws the meaning they had when they were saved.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from countmix import priors
from countmix.design.design import Design
from countmix.design.options import Options
from countmix.design.source import Source, misread_note
from countmix.errors import DataError, FormulaError, few, warn
from countmix.families.family import Range
from countmix.posterior.draws.fitting import checked_run
from countmix.posterior.draws.posterior import Posterior
from countmix.storage import container
from countmix.storage.columns import pack_frame, pack_value, unpack_frame, unpack_value
from countmix.storage.migrations import VERSION, migrate
from countmix.storage.rereading import is_same_model
from countmix.storage.robust_records import pack_records, unpack_opinion, unpack_robustness

FORMAT = "countmix fit"
_PROBE_ROWS = 50


def _pack_priors(given: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: [type(p).__name__, asdict(p)] if isinstance(p, priors.Prior) else float(p)
        for name, p in given.items()
    }


def _unpack_priors(packed: Mapping[str, Any]) -> dict[str, Any]:
    kinds = {name: getattr(priors, name) for name in priors.__all__}
    return {name: kinds[p[0]](**p[1]) if isinstance(p, list) else p for name, p in packed.items()}


def _meaning(design: Design) -> dict[str, list]:
    """What the draws' columns stand for: names, and numbers that change if a basis or coding does."""
    probe = np.arange(len(design.rows)) % -(-len(design.rows) // _PROBE_ROWS) == 0
    rows = design.rows.where(probe)
    rows.notes = []
    matrices = [
        design.fixed.linear.matrix(rows),
        *(basis[np.flatnonzero(probe)] for basis in design.bases),
    ]
    matrices += [term.values(rows) for term in design.random] + [
        design.dispersion.matrix(rows, design.exposure[probe])
    ]
    sums = [
        np.cos(np.arange(len(rows))) @ (abs(matrix) @ (2 + np.sin(np.arange(matrix.shape[1]))))
        for matrix in matrices
    ]
    sums += [np.cos(np.arange(len(rows))) @ term.levels(rows) for term in design.random]
    if design.zero:
        coded = design.zero.code(rows, rows)
        columns = 2 + np.sin(np.arange(coded.matrix.shape[1]))
        by_row = [abs(coded.matrix) @ columns, *coded.levels]
        sums += [np.cos(np.arange(len(rows))) @ values for values in by_row]
    family = design.family.meaning()
    frozen = [x for smooth in design.smooths for x in smooth.frozen()]
    frozen += [x for term in design.random for curve in term.curves for x in curve.frozen()]
    return {
        "names": [*family.names, *design.priors, *(term.distribution for term in design.random)],
        "numbers": [float(x) for x in (*family.numbers, *sums, *frozen)],
    }


def save(posterior: Posterior, path: str | os.PathLike) -> None:
    """Write the current format version."""
    design = posterior.design
    arrays = {f"draws/{name}": values for name, values in posterior.arrays.items()}
    source = design.source

    def put(array: np.ndarray) -> str:
        arrays[name := f"data/{len(arrays)}"] = array
        return name

    options = {field.name: getattr(source.options, field.name) for field in fields(Options)}
    manifest: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "formula": source.formula,
        "legacy": source.legacy,
        "options": {
            name: _pack_priors(value) if name == "priors" else pack_value(value)
            for name, value in options.items()
        },
        "priors": _pack_priors(design.priors),
        "variables": {
            name: pack_value(value) for name, value in source.context.items() if not callable(value)
        },
        "functions": [name for name, value in source.context.items() if callable(value)],
        "matrix": list(source.matrix),
        "data": pack_frame(source.data, put),
        "run": asdict(posterior.run),
        "meaning": _meaning(design),
        **pack_records(posterior, arrays),
    }
    # A file that could not be opened again must not be written.
    _restore(manifest, arrays, {name: source.context[name] for name in manifest["functions"]})
    container.write(path, manifest, arrays)


def _scalar_ranges(design: Design) -> dict[str, Range]:
    """The arrays of one value a draw that a file must hold."""
    sampled = {parameter.key: parameter.valid for parameter in design.parameters()}
    for k in range(len(design.zero.random) if design.zero else 0):
        sampled[f"zero/sd/{k}"] = Range(low=0.0)
    return sampled | design.family.stored()


def _shapes(
    design: Design, draws: int, kept: int, arrays: Mapping[str, np.ndarray]
) -> dict[str, tuple]:
    shapes: dict[str, tuple] = dict.fromkeys(_scalar_ranges(design), (draws,))
    shapes |= {
        "coefficients": (draws, design.columns),
        "dispersion": (draws, len(design.dispersion.names)),
    }
    for k, smooth in enumerate(design.smooths):
        shapes[f"hyper/{k}"] = (
            draws,
            len(smooth.block(design.priors, design.family.scale).densities),
        )
    for k, term in enumerate(design.random):
        size = len(term.names)
        levels = len(term.groups)
        slots = max(arrays[f"weights/{k}"].shape[1], 1)
        own = {
            "atoms": (draws, slots, size),
            "weights": (draws, slots),
            "spread": (draws, size, size),
            "mean": (draws, size),
        }
        own |= {
            "clusters": (draws,),
            "tail": (draws,),
            "effects": (kept, levels, size),
            "labels": (kept, levels),
        }
        shapes |= {f"{name}/{k}": shape for name, shape in own.items()}
    if design.zero:
        shapes["zero/coefficients"] = (draws, len(design.zero.fixed.names))
        for k, term in enumerate(design.zero.random):
            shapes[f"zero/effects/{k}"] = (kept, len(term.groups))
    return shapes


def _check_draws(posterior: Posterior) -> None:
    kept = posterior["kept"]
    run = posterior.run
    for name, shape in (
        _shapes(posterior.design, len(posterior), len(kept), posterior.arrays)
        | dict.fromkeys(("failures", "abandoned"), (run.chains,))
    ).items():
        values = posterior[name]
        if values.shape != shape or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError(f"the draws of {name} do not suit the model")
    in_range = (
        kept.dtype.kind == "i"
        and kept.ndim == 1
        and kept.size
        and 0 <= kept[0]
        and kept[-1] < len(posterior)
    )
    if not in_range or len(kept) % run.chains or np.any(np.diff(kept) <= 0):
        raise ValueError("the list of draws is out of order")
    for name, valid in _scalar_ranges(posterior.design).items():
        if np.any((posterior[name] < valid.low) | (posterior[name] > valid.high)):
            raise ValueError(f"the draws of {name} are out of range")


def _restore(
    manifest: Any, arrays: Mapping[str, np.ndarray], functions: Mapping[str, Callable]
) -> Posterior:
    if lacking := [name for name in manifest["functions"] if name not in functions]:
        example = ", ".join(f"{name!r}: {name}" for name in lacking)
        raise FormulaError(
            f"The formula calls your own {few(lacking)}, and a file holds no code. Pass it again: "
            f"load(path, functions={{{example}}})."
        )
    options: dict[str, Any] = {
        name: _unpack_priors(value) if name == "priors" else unpack_value(value)
        for name, value in manifest["options"].items()
    }
    context = {name: unpack_value(value) for name, value in manifest["variables"].items()}
    context |= {name: functions[name] for name in manifest["functions"]}
    data = unpack_frame(manifest["data"], arrays.__getitem__)
    if options["link"] is None or options["family"] is None:  # Today's defaults must not decide.
        raise ValueError("it does not name its link and family")
    design = Design(
        Source(
            manifest["formula"],
            data,
            Options(**options),
            context,
            tuple(manifest["matrix"]),
            restricted=True,
            legacy=manifest["legacy"] is True,
            saved_priors=_unpack_priors(manifest["priors"]),
        )
    )
    saved = manifest["meaning"]
    now = _meaning(design)
    if saved["names"] != now["names"] or not np.allclose(
        saved["numbers"], now["numbers"], rtol=1e-6, atol=1e-9
    ):
        raise DataError(
            "The formula no longer gives the columns that were fitted. Has a function "
            "that it calls changed?"
        )
    draws = {
        name.removeprefix("draws/"): values
        for name, values in arrays.items()
        if name.startswith("draws/")
    }
    posterior = Posterior(
        design,
        checked_run(**manifest["run"]),
        draws,
        opinion=unpack_opinion(manifest["opinion"], design),
        robustness=unpack_robustness(manifest["robustness"], arrays, design),
    )
    _check_draws(posterior)
    return posterior


def _reread(
    fitted: Posterior, manifest: Any, arrays: Mapping[str, np.ndarray], functions: Mapping
) -> Posterior:
    """An old fit under today's reading if that is the same model, and otherwise as it was fitted."""
    options = manifest["options"] | {"priors": _pack_priors(fitted.design.source.options.priors)}
    try:
        today = _restore(manifest | {"legacy": False, "options": options}, arrays, functions)
        if is_same_model(fitted.design, today.design):
            return today
    except ValueError:  # Today's reading refuses the formula, or gives other columns.
        pass
    warn(misread_note(fitted.design.source))
    return fitted


def load(path: str | os.PathLike, functions: Mapping[str, Callable]) -> Posterior:
    """Read any format version up to the current one."""
    with open(path, "rb") as file:
        try:
            manifest, arrays = container.read(file)
            if manifest["format"] != FORMAT or manifest["version"] < 1:
                raise ValueError("it belongs to another program")
            if manifest["version"] > VERSION:
                raise DataError(
                    f"The file has format version {manifest['version']}, which is newer than this "
                    f"countmix reads ({VERSION}). Upgrade countmix."
                )
            migrate(manifest, arrays)
            posterior = _restore(manifest, arrays, functions)
        except (DataError, FormulaError):
            raise
        except Exception as error:  # Damage can surface as nearly any kind of error.
            raise DataError(
                f"{os.fspath(path)!r} is not a saved countmix fit, or is truncated "
                f"or damaged: {error}"
            ) from error
    if not posterior.design.source.legacy:
        return posterior
    return _reread(posterior, manifest, arrays, functions)
