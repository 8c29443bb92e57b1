"""The ways to ask for robust results, in countmix's, R's and statsmodels' spellings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import few, one_of

OF_ROWS = ("HC0", "HC1", "HC2", "HC3")
OF_CLUSTERS = ("CR0", "CR1")  # statsmodels' "cluster", without and with its correction.
_COV_TYPES = {name.lower(): name for name in (*OF_ROWS, "cluster", "nonrobust")}
_NOT_LOG_LINEAR = ("upper", "lower", "zero_inflation", "hurdle")


def _cov_type_name(option: Any) -> str:
    if isinstance(option, str) and option.lower() in _COV_TYPES:
        return _COV_TYPES[option.lower()]
    serial = " For a series, write ar1(time|g) with robust=True."
    raise ValueError(
        f"cov_type={option!r} is not supported; use one of {few(_COV_TYPES.values(), 6)}."
        + (serial if str(option).lower().startswith(("hac", "nw")) else "")
    )


def _from_statsmodels(cov_type: Any, cov_kwds: Any, cluster: Any) -> tuple[str | None, Any]:
    """The kind of covariance and the clusters."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise TypeError("cov_kwds must be a dict, such as {'groups': data.subject}.")
    keywords = dict(cov_kwds or {})
    name = None if cov_type is None else _cov_type_name(cov_type)
    if name != "cluster":
        if keywords:
            raise ValueError(f"cov_kwds needs cov_type='cluster', not {cov_type!r}.")
        if name and cluster is not None:
            raise ValueError(f"cov_type={name!r} ignores clusters; leave it or cluster= out.")
        return name, cluster
    groups = keywords.pop("groups", None)
    use_correction = keywords.pop("use_correction", True)
    one_of("use_correction", use_correction, (True, False))
    if keywords:
        raise ValueError(f"cov_kwds takes 'groups' and 'use_correction', not {few(keywords)}.")
    if (groups is None) == (cluster is None):
        raise ValueError("cov_type='cluster' needs either cov_kwds={'groups': ...} or cluster=.")
    return "CR1" if use_correction else "CR0", cluster if groups is None else groups


def cluster_ways(cluster: Any, rows: int) -> list[Any]:
    """`cluster=` as one or two items, each a column's name or a label a row."""
    if cluster is None:
        return []
    if isinstance(cluster, pd.DataFrame):
        ways = [cluster.iloc[:, k] for k in range(cluster.shape[1])]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and len(cluster) != rows:
        are_ways = all(isinstance(way, str) or np.ndim(way) == 1 for way in cluster)
        ways = list(cluster) if are_ways else [cluster]
    else:
        ways = [cluster]
    if not 1 <= len(ways) <= 2 or any(np.ndim(w) == 0 and not isinstance(w, str) for w in ways):
        shown = f"{len(ways)} items" if len(ways) != 1 else repr(cluster)
        raise ValueError(
            f"cluster takes a column's name, two of them, or a label for each of the {rows} rows, "
            f"not {shown}."
        )
    return ways


def _obstacle(options: Mapping[str, Any]) -> str | None:
    """An option under which the coefficients are not those of the recorded counts' mean."""
    for name in _NOT_LOG_LINEAR:
        if options.get(name):
            return f"{name}="
    link = options.get("link")
    if link == "latent":
        return "link='latent'"
    if link is None and options.get("transform", "auto") != "auto":
        return "transform=, unless link='log' is given"
    return "noise=False" if options.get("noise") is False else None


def with_robust_settled(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options as `Options` takes them: `robust` stays "auto" only if the fit may switch."""
    settled = dict(options)
    robust = settled.get("robust", "auto")
    robust = bool(robust) if isinstance(robust, np.bool_) else robust
    one_of("robust", robust, ("auto", True, False))
    family = settled.get("family")
    is_quasi = str(family) == "quasipoisson"
    cov_type, settled["cluster"] = _from_statsmodels(
        settled.get("cov_type"), settled.pop("cov_kwds", None), settled.get("cluster")
    )
    refuser = "robust=False" if robust is False else None
    if cov_type == "nonrobust":
        cov_type, refuser = None, "cov_type='nonrobust'"
    asking = {
        "cov_type=": cov_type is not None,
        "cluster=": settled["cluster"] is not None,
        "sampling_weights=": settled.get("sampling_weights") is not None,
        "family='quasipoisson'": is_quasi,
        "robust=True": robust is True,
    }
    asker = next((name for name, asks in asking.items() if asks), None)
    obstacle = _obstacle(settled)
    if asker and refuser:
        raise ValueError(f"{asker} asks for robust results, and {refuser} refuses them.")
    if asker and obstacle:
        raise ValueError(
            f"{asker} cannot be combined with {obstacle}: robust results need coefficients that "
            "are log ratios of the recorded counts' mean."
        )
    is_named = family is not None or settled.get("link") is not None
    may_switch = not (refuser or obstacle or is_named)
    settled["robust"] = True if asker else "auto" if may_switch else False
    settled["family"] = "rounded" if family is None or is_quasi else family
    settled["cov_type"] = cov_type
    return settled
