"""Options and families of lme4, glmmTMB and mgcv that countmix names otherwise, or lacks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

from countmix.formula.dialects import NO_BINOMIAL

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SAMPLED = "The posterior is sampled, so there is no estimator or approximation to choose."
_RUN = "The run is set by draws=, warmup=, chains= and thin=."
_OPTIONS = {
    "ziformula": "Write zero_inflation='~ x', or hurdle='~ x' for a hurdle model.",
    "dispformula": "Write dispersion='~ x'.",
    "weights": (
        "For rows that occurred several times write freq_weights=, for a survey's weights "
        "sampling_weights=, and for unequal time or area exposure=. Precision weights are not "
        "supported."
    ),
    **dict.fromkeys(("REML", "method", "nAGQ", "optimizer"), f"{_SAMPLED} Leave it out."),
    **dict.fromkeys(("control", "iter", "maxiter"), _RUN),
    "start": "Each chain finds its own start in warm-up. Leave it out.",
    "knots": (
        "Give them in the term: bs(x, knots=[2, 5]) for interior knots, or bs(x, cyclic=12) for "
        "the period of a cyclic spline."
    ),
    **dict.fromkeys(
        ("select", "gamma", "sp"), "Set the priors of a smooth's sd and trend in priors=."
    ),
    **dict.fromkeys(("na.action", "na_action"), "Write missing='drop' or missing='raise'."),
    "contrasts": "Give them in the formula, as in C(f, Sum) or C(f, Treatment('b')).",
    "correlation": "Write ar1(time|g) in the formula.",
    "prior": "Write priors=.",
    "verbose": "Write progress=.",
}

_ANY_SPREAD = "The default, family='rounded', fits counts that vary less or more than Poisson."
_FAMILIES = {
    **{
        f"truncated_{name}": (
            f"Write family='{ours}' with lower=1, or with hurdle='~ x' if there are zeros."
        )
        for name, ours in [
            ("poisson", "poisson"),
            ("nbinom1", "nbinom1"),
            ("nbinom2", "nbinom2"),
            ("compois", "rounded"),
            ("genpois", "rounded"),
        ]
    },
    **dict.fromkeys(
        ("nb", "negbin", "negbinomial", "negative.binomial"), "Write family='nbinom2'."
    ),
    "quasipoisson": "Write family='quasipoisson'.",
    **dict.fromkeys(("compois", "genpois", "nbinom12", "bell"), _ANY_SPREAD),
    **dict.fromkeys(
        ("zip", "zero_inflated_poisson"), "Write family='poisson' with zero_inflation='~ x'."
    ),
    **dict.fromkeys(
        ("zinb", "zero_inflated_negbinomial"), "Write family='nbinom2' with zero_inflation='~ x'."
    ),
    **dict.fromkeys(("ziplss", "hurdle_poisson"), "Write family='poisson' with hurdle='~ x'."),
    "hurdle_negbinomial": "Write family='nbinom2' with hurdle='~ x'.",
    **dict.fromkeys(
        ("binomial", "betabinomial", "beta_binomial", "quasibinomial", "bernoulli"), NO_BINOMIAL
    ),
    **dict.fromkeys(("gaussian", "gamma", "tweedie", "tw"), "countmix fits only counts."),
}


def refuse_r_options(names: Iterable[str]) -> None:
    """Say what to write instead of the first such option."""
    for name in names:
        if name in _OPTIONS:
            raise TypeError(f"countmix has no option {name}=. {_OPTIONS[name]}")


def refusing_r_options(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function with named options, which Python would refuse without advice."""

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        refuse_r_options(options)
        return function(*arguments, **options)

    return checked


def family_advice(family: Any) -> str:
    """What to write instead, if the name is one of R's. It may be a call, as in `nb()`."""
    name = str(family).partition("(")[0].strip()
    if name == "ziP":  # mgcv's is a hurdle model.
        name = "ziplss"
    return _FAMILIES.get(name.lower(), "")
