"""Reading numbers from what code prints, and holding a page's shown output to them."""

import contextlib
import io
import math
import re
from collections import defaultdict
from unittest.mock import patch

import numpy as np
from scipy import stats

import countmix as cm

# Not the digits of a name such as nbinom2. A bound such as <0.001 is read as its value.
NUMBER = re.compile(r"(?<![\w.])<?(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
OTHER_SEEDS = 11
FALSE_ALARM = 1e-4  # For each number.


def numbers(text):
    return [float(word.replace(",", "")) for word in NUMBER.findall(text)]


def rows(printed, label):
    """The numbers that follow the label, in each line that starts with it and has any."""
    lines = (line.strip() for line in printed.splitlines())
    found = [numbers(line[len(label) :]) for line in lines if f"{line} ".startswith(f"{label} ")]
    assert any(found), f"No line has numbers after {label!r}:\n{printed}"
    return list(filter(None, found))


def row(printed, label):
    return rows(printed, label)[0]


def fenced_blocks(text):
    """The language and content of each."""
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def _words(line):
    return " ".join(NUMBER.sub("#", line).split())


def _last_digit(word):
    """What one unit of it is worth. A whole number may be exact, so it gets only its rounding."""
    digits, _, exponent = word.partition("e")
    decimals = len(digits.partition(".")[2])
    return 10.0 ** (int(exponent or 0) - decimals) * (1 if decimals else 0.5)


def _run(code_blocks, seed_shift):
    """What each block prints, with every fit's seed moved by this much."""
    names, printed, fit = {"__name__": "manual"}, [], cm.CountMix.fit

    def reseeded(model, *, seed=None, **options):
        return fit(model, seed=(seed or 0) + seed_shift, **options)

    with patch.object(cm.CountMix, "fit", reseeded):
        for code in code_blocks:
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            printed.append(output.getvalue())
    return printed


def _candidates(line, outputs):
    """For each printed line with this one's words: its numbers, in each run that printed it."""
    found = defaultdict(list)
    for output in outputs:
        alike = (own for own in output.splitlines() if _words(own) == _words(line))
        for occurrence, own in enumerate(alike):
            found[occurrence].append(numbers(own))
    return [np.array(by_run) for by_run in found.values()]


def _agrees(line, by_run):
    """Whether the line could be that of one more run."""
    allowed = 1.001 * np.array([_last_digit(word) for word in NUMBER.findall(line)])
    if (runs := len(by_run)) > OTHER_SEEDS // 2:
        reach = stats.t.isf(FALSE_ALARM / 2, runs - 1) * math.sqrt(1 + 1 / runs)
        allowed += reach * by_run.std(axis=0, ddof=1)
    return np.all(np.abs(numbers(line) - by_run.mean(axis=0)) <= allowed)


def wrong_lines(page):
    """The lines of `text` blocks whose numbers are not what the `python` block above prints.

    A block may leave lines out, and only those with numbers are read. The same seed gives other
    draws on another processor, so where a number differs, more seeds measure its Monte Carlo error.
    """
    code_blocks, shown = [], []
    for language, content in fenced_blocks(page):
        if language == "python":
            code_blocks.append(content)
        elif language == "text":
            assert code_blocks, "A text block is for the output of a python block above it."
            shown += [
                (len(code_blocks) - 1, line) for line in content.splitlines() if numbers(line)
            ]
    runs = []
    for seed_shifts in [0], range(1, 1 + OTHER_SEEDS):
        if shown:
            needed = code_blocks[: 1 + max(block for block, _ in shown)]
            runs += [_run(needed, 1000 * shift) for shift in seed_shifts]
            shown = [
                (block, line)
                for block, line in shown
                if not any(
                    _agrees(line, own) for own in _candidates(line, [r[block] for r in runs])
                )
            ]
    return [line for _, line in shown]
