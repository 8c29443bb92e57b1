"""Predictors that multiply every row's expected count alike, so that one row gives their ratios."""

from __future__ import annotations

from countmix.design.data import table
from countmix.design.design import Design
from countmix.families.choice import has_log_linear_mean
from countmix.posterior.effects.steps import Reading


def is_proportional(reading: Reading) -> bool:
    """Whether the mean is log-linear, and the predictor is additive."""
    return has_log_linear_mean(reading.design.family) and is_additive(reading)


def _beyond_fixed_effects(design: Design) -> list[str]:
    """The columns that smooths, bars and the zero part read."""
    elsewhere = [
        *(code for own in design.all_smooths for code in (*own.axes, *own.by, *own.times)),
        *(code for own in design.random for linear in own.linears for code in linear.factors),
    ]
    if design.zero:
        elsewhere += design.zero.fixed.linear.factors
    return design.namespace.columns(elsewhere)


def moving_the_mean(design: Design) -> list[str]:
    """The predictors, less any that only `dispersion=` reads, if that leaves the mean alone."""
    names = list(design.predictors())
    if not has_log_linear_mean(design.family) or not design.dispersion.linear:
        return names
    columns = design.namespace.columns
    of_mean = {*columns(design.fixed.linear.factors), *_beyond_fixed_effects(design)}
    of_spread = columns(design.dispersion.linear.factors)
    return [name for name in names if name in of_mean or name not in of_spread]


def is_additive(reading: Reading) -> bool:
    """Whether the terms that read the predictor are fixed effects, and read nothing else."""
    design = reading.design
    columns = design.namespace.columns
    if reading.name in _beyond_fixed_effects(design):
        return False
    # The user's dispersion terms leave the mean alone, but can make a row one that is not estimable.
    linears = filter(None, (design.fixed.linear, design.dispersion.linear))
    read = [set(columns(term)) for linear in linears for term in linear.terms]
    return all(names == {reading.name} for names in read if reading.name in names)


def is_straight(reading: Reading) -> bool:
    """Whether a proportional predictor's only slope is one coefficient of the number itself."""
    design = reading.design
    if table.is_time(design.rows.data[reading.name]):
        return False
    terms = [term for term in design.fixed.linear.terms if set(term) & set(reading.smooth)]
    return [[code.name for code in term] for term in terms] == [[reading.name]]
