"""What the summary says of the second opinion, and of robust results."""

from __future__ import annotations

import numpy as np

from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.robust.records import QUANTILES, Disagreement, as_ratio

_KINDS = {None: "leave-one-out sandwich", "CR0": "uncorrected sandwich", "CR1": "CR1 sandwich"}


def inference(posterior: Posterior) -> str:
    """The header's line; empty for a posterior."""
    if not posterior.robustness:
        return ""
    design = posterior.design
    kind = _KINDS.get(design.options.cov_type, f"{design.options.cov_type} sandwich")
    degrees = posterior.robustness.degrees_of_freedom
    parts = [f"robust: Poisson estimates with a {kind} over {design.clusters.description}"]
    parts += [f"t with {degrees:.0f} df"] if degrees else []
    if name := design.options.sampling_weights:
        parts.append("with sampling weights" if name.startswith("<") else f"weighted by {name}")
    return "; ".join(parts)


def _both_answers(posterior: Posterior, disagreement: Disagreement) -> str:
    robust = disagreement.robust
    if disagreement.contrast:  # From the draws, so that it is what the tables show.
        robust = np.quantile(posterior["coefficients"] @ disagreement.contrast, QUANTILES).tolist()
    return (
        f"{disagreement.term}: the model gave {as_ratio(disagreement.posterior)}, and the robust "
        f"answer is {as_ratio(robust)}."
    )


def switch_notes(posterior: Posterior) -> list[str]:
    """For the top of the summary, if the default replaced its posterior."""
    if not posterior.robustness or not posterior.opinion:
        return []
    return [
        "These are robust results, which assume only that the formula describes the mean. They "
        "replace the rounded model's posterior, whose estimate or precision the data contradicts. "
        "The two answers, with 95% intervals:",
        *(_both_answers(posterior, own) for own in posterior.opinion.disagreements),
        "Nothing needs mending: report the results below. robust=False gives the posterior.",
        *posterior.robustness.rough_notes(),
    ]


def opinion_notes(posterior: Posterior) -> list[str]:
    """For the end of the summary, if the default kept its posterior."""
    opinion = posterior.opinion
    if posterior.robustness or not opinion or posterior.design.options.robust != "auto":
        return []
    if not opinion.judged:
        return [f"Second opinion: none, as {opinion.doubt}. The ratios rest on the model."]
    rest = f", where it can judge: {opinion.doubt}" if opinion.doubt else ""
    return [f"Second opinion: an estimate that assumes only the mean agrees{rest}."]


def shape_notes(posterior: Posterior) -> list[str]:
    """For the table of the family's parameters."""
    if not posterior.robustness:
        return []
    return ["Fitted around the robust means. They shape predictions, and not the ratios."]
