"""What a model is built from."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import pandas as pd

from countmix.design.data import table
from countmix.design.evaluation.namespace import Namespace
from countmix.design.options import Options
from countmix.design.terms.zero_part import parse_zero_part
from countmix.formula.parse import parse, parse_dispersion
from countmix.formula.terms import Formula, Term


@dataclass(frozen=True)
class Source:
    """All that is needed to build a design, or to build it again."""

    formula: str
    data: pd.DataFrame
    options: Options
    context: Mapping[str, Any]  # The caller's variables and functions.
    matrix: tuple[str, ...] = ()  # The columns of `exog`, for a model made from arrays.
    restricted: bool = (
        False  # Whether the formula may use only what `design.evaluation.safety` allows.
    )
    legacy: bool = False  # Whether it means what it did in 0.2.0, as a fit saved then may need.
    # All the priors of a saved fit, which stand in for today's defaults on the same rows.
    saved_priors: Mapping[str, Any] = field(default_factory=dict)

    def terms(self) -> Formula:
        """The formula's terms."""
        columns = [name for name in self.data.columns if name not in self.options.bookkeeping]
        return parse(self.formula, columns, self.legacy, self._is_labels)

    def zero_terms(self) -> Formula | None:
        """Those of `zero_inflation=` or `hurdle=`, if either was given."""
        option = self.options.zero_option
        if option is None:
            return None
        return parse_zero_part(option, getattr(self.options, option), self.terms())

    def _is_labels(self, name: str) -> bool:
        return name in self.data.columns and table.is_labels(table.column(self.data, name))

    def dispersion_terms(self) -> list[Term] | None:
        """Those of `dispersion=`, if it was given."""
        text = self.options.dispersion
        return None if text is None else parse_dispersion(text, self.legacy)

    def namespace(self) -> Namespace:
        """What the formula's names stand for."""
        return Namespace(self.data.columns, self.context, self.restricted, self.legacy)

    def __getstate__(self) -> dict[str, Any]:
        modules = {
            name: value.__name__
            for name, value in self.context.items()
            if isinstance(value, ModuleType)
        }
        others = {name: value for name, value in self.context.items() if name not in modules}
        return vars(self) | {"context": others, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {
            name: importlib.import_module(module) for name, module in state.pop("modules").items()
        }
        vars(self).update(state, context=state["context"] | modules)


def misread_note(source: Source) -> str:
    """What a user must know of a model that is kept as an earlier release read it."""
    return (
        f"countmix 0.2.0 and earlier misread the formula {source.formula!r} or its options. This "
        "fit keeps that reading, so it is not the model that was asked for. Refit it with "
        "countmix.fit; CHANGELOG.md lists what was misread."
    )
