"""A formula bound to its data: every term with its training state frozen."""

from __future__ import annotations

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from countmix import limits
from countmix.design import intake, leftovers
from countmix.design.clusters import (
    FEWEST_CLUSTERS,
    Clusters,
    choose_clusters,
    refuse_weighted_structure,
    sampling_weights,
)
from countmix.design.data import table
from countmix.design.evaluation.rows import Frame
from countmix.design.frequencies import with_frequencies
from countmix.design.options import Priors, check_priors, other_than_defaults
from countmix.design.source import Source
from countmix.design.terms.dispersion import Dispersion
from countmix.design.terms.fixed import Fixed
from countmix.design.terms.linear import check_size
from countmix.design.terms.random import RandomEffects, group_name
from countmix.design.terms.response import read_counts, read_exposure
from countmix.design.terms.series import Series
from countmix.design.terms.smooths.process import Process
from countmix.design.terms.smooths.smooth import Smooth
from countmix.design.terms.smooths.spline import Spline
from countmix.design.terms.smooths.tensor import Tensor
from countmix.design.terms.zero_part import ZeroTerms
from countmix.design.terms.zeros import count_part_notes, zero_part_notes
from countmix.errors import DataError, FormulaError, few
from countmix.families.choice import choose_family, dispersion_follows_fixed_effects
from countmix.families.family import Parameter
from countmix.formula.expression import Expression
from countmix.formula.terms import Formula, SmoothTerm
from countmix.priors import Density

_SMOOTHS: dict[str, type[Smooth]] = {"bs": Spline, "s": Spline, "gp": Process}


def _smooth(term: SmoothTerm, rows: Frame) -> Smooth:
    if term.function in ("te", "ti"):
        return Tensor(term, rows) if term.is_tensor else Spline(term, rows)
    return _SMOOTHS[term.function](term, rows)


class Design:
    """Rows keep the user's order. `notes` are the warnings that building it gave rise to."""

    def __init__(self, source: Source) -> None:
        self.options = options = source.options
        formula = source.terms()
        dispersion = source.dispersion_terms()
        zero = source.zero_terms()
        if formula.serial and options.for_independent_rows:
            raise FormulaError(f"{options.for_independent_rows[0]}= cannot be combined with ar1().")
        refuse_weighted_structure(options, bool(formula.bars), bool(formula.serial))
        self.response = formula.response
        self.offsets = self._offsets(formula)
        self.formula_offsets = list(formula.offsets)
        named = [name for name in ("exposure", "offset") if getattr(options, name)]
        self.option_offsets = dict(zip(named, self.offsets[len(formula.offsets) :], strict=True))
        self.upper = float(options.upper or math.inf)
        self.lower = options.lower or 0
        self.namespace = source.namespace()
        self.mean_factors = [
            *intake.predictors(formula),
            *(f for term in dispersion or [] for f in term),
            *(intake.predictors(zero) if zero else []),
        ]
        data = intake.model_columns(
            source, formula, self.namespace, self.mean_factors + self.offsets
        )
        rows = intake.complete_rows(self.namespace, data, source.data.index, options.missing)
        rows, self.counts, self.exposure = self._usable(
            with_frequencies(rows, options.freq_weights)
        )
        self.rows = rows
        self.sampling_weights = sampling_weights(rows, options.sampling_weights)
        self.family = choose_family(
            self.counts,
            self.exposure,
            family=options.family,
            link=str(options.link),
            upper=self.upper,
            power=options.power,
            noise=options.noise,
            serial=bool(formula.serial),
            has_dispersion=dispersion is not None,
            lower=options.count_part_lower,
            frequency=rows.frequency,
        )

        self.smooths = [_smooth(term, rows) for term in formula.smooths]
        self.remarks = [*formula.remarks, *(text for own in self.smooths for text in own.remarks)]
        if len({smooth.name for smooth in self.smooths}) < len(self.smooths):
            raise FormulaError(
                f"Two smooths have the same form: {few(s.name for s in self.smooths)}."
            )
        check_size(
            sum(s.size * s.copies for s in self.smooths),
            len(rows) * sum(s.entries for s in self.smooths),
        )
        self.bases = [smooth.matrix(rows) for smooth in self.smooths]
        self.trends = sparse.csr_array(
            sparse.block_diag(
                [sparse.csr_array((0, 0))]
                + [s.trends() for s in self.smooths for _ in range(s.copies)]
            )
        )
        covered = sparse.hstack(self.bases) @ self.trends if self.trends.shape[1] else None
        self.fixed = Fixed(formula.fixed, self.smooths, covered, rows)
        self.columns = self.trends.shape[0] + len(self.fixed.names)
        check_size(self.columns, 0)
        self.random = self._random_effects(formula)
        if not self.columns and not self.random:
            raise FormulaError("The formula has no terms; write y ~ 1 for a constant.")
        self.series = Series(formula.serial, rows) if formula.serial else None
        self.dispersion = Dispersion(
            dispersion,
            rows,
            self.exposure,
            self.family.log_exposure_prior(),
            followed=self.fixed if dispersion_follows_fixed_effects(self.family) else None,
            saved=source.saved_priors,
        )
        self.zero = None
        is_hurdle = options.hurdle is not None
        if zero:
            self.remarks += zero.remarks
            self.zero = ZeroTerms(zero, is_hurdle, self.counts, rows)
            rows.notes += zero_part_notes(self.zero.fixed.linear, self.counts, rows, is_hurdle)
        if options.robust is True and self.clusters.count < FEWEST_CLUSTERS:
            rows.notes.append(
                f"The robust intervals rest on only {self.clusters.description}, and are rough. "
                "With so few, consider robust=False, with a bar such as (1|g) for any groups."
            )
        self.priors = self._priors(source)
        rows.notes += self.dispersion.exposure_notes(self.offsets, rows, self.exposure)
        stated = self.priors._stated
        if not self.namespace.legacy:  # 0.2.0 put every prior on standardised columns.
            self._honour(stated)

        rows.note_if_not_rowwise([*self.mean_factors, *self.offsets])
        rows.notes += self._leftover_notes(formula)
        least = options.count_part_lower
        at_floor = count_part_notes(self.fixed.linear, self.counts, rows, least, is_hurdle)
        self.notes = list(dict.fromkeys(rows.notes + at_floor))
        self.namespace.forget_caller()
        kept = data[[name for name in dict.fromkeys(source.data.columns) if name in data]]
        self.source = replace(
            source,
            data=kept.set_axis(source.data.index),
            context=self.namespace.context,
            options=replace(
                options, priors=stated
            ),  # Other rows, as in a fold, have other defaults.
        )

    @cached_property
    def clusters(self) -> Clusters:
        """Those of the sandwich."""
        return choose_clusters(self.options, self.rows, self.random, self.series)

    @property
    def weights(self) -> np.ndarray | None:
        """What each row counts for in an average, unless that is 1 for all."""
        return self.rows.frequency if self.sampling_weights is None else self.sampling_weights

    def _offsets(self, formula: Formula) -> list[Expression]:
        offsets = list(formula.offsets)
        options = self.options
        if options.exposure:
            offsets.append(Expression.column(options.exposure).inside("log"))
        return offsets + ([Expression.column(options.offset)] if options.offset else [])

    def _usable(self, rows: Frame) -> tuple[Frame, np.ndarray, np.ndarray]:
        """The rows that have exposure, with their counts and that exposure."""
        counts = read_counts(self.response, rows, self.upper, self.lower)
        exposure = read_exposure(self.offsets, rows)
        if (empty := exposure == 0).any():
            name = few(self.namespace.columns(self.offsets))
            mend = "No count can arise without exposure: mend or drop those rows."
            table.refuse(
                empty & (counts > 0),
                rows.index,
                f"The exposure {name} is zero where the count is positive",
                counts,
                mend,
            )
            rows.notes.append(
                f"Dropped {empty.sum()} rows with zero exposure ({name}) and a zero count: rows "
                f"{few(rows.index[empty])}."
            )
            rows = rows.where(~empty)
            counts = counts[~empty]
            exposure = exposure[~empty]
        if len(np.unique(counts)) < 2:
            raise DataError(
                f"The response {self.response.name} is constant "
                f"({few(counts[:1].astype(int)) or 'no rows'}), so there is nothing to fit."
            )
        return rows, counts, exposure

    def _random_effects(self, formula: Formula) -> list[RandomEffects]:
        bars = defaultdict(list)
        effects = []
        for bar in formula.bars:
            bars[frozenset(group_name(bar).split(":"))].append(bar)
        names = [group_name(same[0]) for same in bars.values()]
        for same, distribution in zip(
            bars.values(), self.options.distributions(names).values(), strict=True
        ):
            term = RandomEffects(same, distribution, self.rows, formula.smooths)
            term.refuse_unordered_mean(self.smooths)
            per_row = len(term.groups) == self.rows.observations and term.names == ["Intercept"]
            if per_row and self.family.repeats_row_effects:
                self.rows.notes.append(
                    f"Dropped (1|{term.name}): it has a level for every row, so it repeats the "
                    "residual noise, which already allows for overdispersion. To keep an effect "
                    'for each row, as for the risks of areas, use family="poisson".'
                )
            else:
                effects.append(term)
        return effects

    def _leftover_notes(self, formula: Formula) -> list[str]:
        """About what other programs leave in the data."""
        linears = [self.fixed.linear, *(part for term in self.random for part in term.linears)]
        linears += [self.dispersion.linear] if self.dispersion.linear else []
        linears += [self.zero.fixed.linear] if self.zero else []
        factors = [factor for linear in linears for factor in linear.levels]
        for smooth in formula.smooths:
            factors += [*smooth.bare_by, *smooth.times]
        numbers = [*(axis for smooth in self.all_smooths for axis in smooth.axes), *self.offsets]
        by = [factor for smooth in self.smooths for factor in smooth.by]
        as_labels = {*by, *(f for linear in linears for f in linear.levels if not f.is_code)}
        quantities = [*numbers, *(f for f in self.mean_factors if f not in as_labels)]
        return [
            *leftovers.blank_notes(self.rows),
            *leftovers.code_notes(self.response, quantities, self.upper, self.rows),
            *leftovers.factor_notes(factors, self.rows),
            *leftovers.rank_notes(numbers, self.mean_factors, self.rows),
            *leftovers.by_notes(formula.smooths, self.group_columns(), self.rows),
        ]

    def _shape_parameters(self) -> list[Parameter]:
        serial = [self.series.correlation()] if self.series else []
        return serial + self.family.shape_parameters()

    def parameters(self) -> list[Parameter]:
        """The scalar parameters of the family and of any AR(1) term, as they are printed."""
        spread = self.family.spread_parameter()
        return ([spread] if spread else []) + self._shape_parameters()

    def densities(self) -> dict[str, Density]:
        """The sampler's priors for `parameters` and the dispersion terms, in the sampler's order."""
        densities = {}
        if spread := self.family.spread_parameter():
            densities[spread.key] = spread.density(self.priors[spread.name])
        densities |= self.dispersion.densities(self.priors)
        for parameter in self._shape_parameters():
            densities[parameter.key] = parameter.density(self.priors[parameter.name])
        return densities

    def _priors(self, source: Source) -> Priors:
        defaults = self._default_priors()
        given = source.options.priors
        saved = source.saved_priors
        any_shape = [*self.dispersion.names, *(parameter.name for parameter in self.parameters())]
        check_priors({**saved, **given}, defaults, any_shape)
        # A default that is passed back keeps its meaning. Files have left those out since format 3.
        stated = given if saved and not source.legacy else other_than_defaults(given, defaults)
        return Priors({**defaults, **saved, **given}, stated)

    def _default_priors(self) -> dict[str, Any]:
        """Saved fits record the names in this order."""
        family = self.family
        priors = self.fixed.default_priors(family.centre, family.scale)
        others: dict[str, Any] = {}
        for term in [*self.smooths, *self.random]:
            others |= term.default_priors(family.scale)  # type: ignore[attr-defined]
        if spread := family.spread_parameter():
            others[spread.name] = spread.default_prior
        others |= self.dispersion.default_priors()
        for parameter in self._shape_parameters():
            others[parameter.name] = parameter.default_prior
        if self.zero:
            others |= self.zero.default_priors()
        names = [*priors, *self.dispersion.names, *(own.name for own in self.parameters())]
        repeated = {name for name, count in Counter(names).items() if count > 1}
        if shared := repeated | (set(priors) & set(others)):
            raise FormulaError(f"The column {few(shared)} has the name of a parameter; rename it.")
        return priors | others

    def _honour(self, stated: Collection[str]) -> None:
        """Put the user's priors on what is printed, and say where that cannot be done."""
        self.rows.notes += self.fixed.honour(stated)
        self.dispersion.honour(stated)
        if self.zero:
            self.rows.notes += self.zero.honour(stated)
        for term in self.random:
            term.honour(stated)
            if term.distribution == "normal" or not set(stated) & set(self.fixed.names):
                continue
            if shared := [name for name in self.fixed.carriers(term.training) if name in stated]:
                self.rows.notes.append(
                    f"The prior for {', '.join(shared)} is not for the printed coefficient, which "
                    f"also holds the mean of the Dirichlet process of {term.name}. With "
                    "random='normal' that mean is zero."
                )

    def expanded(self, purpose: str) -> Design:
        """With each row repeated as often as it occurred, for what needs single observations."""
        rows = self.rows
        if rows.frequency is None:
            return self
        if rows.observations > limits.EXPANDED_ROWS:
            raise DataError(
                f"{purpose} needs each observation by itself, and freq_weights add up to "
                f"{rows.observations:,}; the limit for that is {limits.EXPANDED_ROWS:,}."
            )
        other = copy.copy(self)
        other.rows = rows.repeated(list(rows.data))
        other.counts = self.counts[rows.repeats]
        other.exposure = self.exposure[rows.repeats]
        other.bases = [basis[rows.repeats] for basis in self.bases]
        return other

    def all_random(self) -> list[RandomEffects]:
        """The random effects of the count part, and then of any zero part."""
        return self.random + (self.zero.random if self.zero else [])

    def group_columns(self) -> list[str]:
        """The columns that the grouping factors read."""
        return self.namespace.columns(f for term in self.all_random() for f in term.factors)

    def mean_code(self) -> list[Expression]:
        """Every expression that is evaluated for a prediction, apart from groups and exposure."""
        linears = [self.fixed.linear, *(part for term in self.random for part in term.linears)]
        code = [*self.mean_factors, *(factor for linear in linears for factor in linear.factors)]
        return list(dict.fromkeys(code))

    @property
    def all_smooths(self) -> list[Smooth]:
        """The population's, and then the splines of the levels' own curves."""
        return [*self.smooths, *(curve.spline for term in self.random for curve in term.curves)]

    @property
    def blocks(self) -> list[slice]:
        """Where each smooth's coefficients are; the fixed effects follow them."""
        ends = np.cumsum([0, *(smooth.size * smooth.copies for smooth in self.smooths)])
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def predictors(self) -> dict[str, bool]:
        """The columns that the mean depends on, and whether each serves as labels."""
        labelled = self.namespace.labelled(self.mean_factors)
        labelled |= set(self.namespace.columns(f for smooth in self.smooths for f in smooth.by))
        data: pd.DataFrame = self.rows.data
        axes = self.namespace.columns(axis for smooth in self.all_smooths for axis in smooth.axes)
        return {
            name: table.is_labels(data[name])
            or data[name].dtype == bool
            or (name in labelled and name not in axes)
            for name in self.namespace.columns(self.mean_factors)
        }
