"""Text and tables as LaTeX that needs no package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


def _greek_letter(name: str) -> str:
    case = "CAPITAL" if name.istitle() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_MATHS = {
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "±": r"\pm",
    "°": r"^\circ",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MICRO SIGN}": r"\mu",
    **{_greek_letter(name): "\\" + name for name in _GREEK.split()},
    **{digit: f"^{k}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{digit: f"_{k}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
# LaTeX's default font encoding lacks these, so they are set in T1.
_T1 = {
    "Þ": r"\TH",
    "þ": r"\th",
    "Ð": r"\DH",
    "ð": r"\dh",
    "Đ": r"\DJ",
    "đ": r"\dj",
    "«": r"\guillemotleft",
    "»": r"\guillemotright",
    "„": r"\quotedblbase",
    **{
        unicodedata.normalize("NFC", f"{vowel}\N{COMBINING OGONEK}"): rf"\k{{{vowel}}}"
        for vowel in "aeiouAEIOU"
    },
}
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{letter: f"${code}$" for letter, code in _MATHS.items()},
    **{letter: rf"{{\fontencoding{{T1}}\selectfont{code}}}" for letter, code in _T1.items()},
}
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING CARON}": "v",
}
_DOT_BELOW = "\N{COMBINING DOT BELOW}"
_LAST_KNOWN_TO_LATEX = "\u017f"  # The end of Latin Extended-A.
_NUMBERS = re.compile(r"[-+\d.,e()\[\] ]+")
_LINE_EMS = {"small": 37, "footnotesize": 40.5}  # An article's line, in each size of type.
_LEAST_LABEL_EMS = 12
_LETTER_EMS = 0.5
_GAP_EMS = 0.9


def _letter(letter: str) -> str:
    if letter in _ESCAPES or letter <= _LAST_KNOWN_TO_LATEX:
        return _ESCAPES.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    above = [mark for mark in marks if mark != _DOT_BELOW]
    if not base.isascii() or len(above) > 1 or not set(above) <= set(_ACCENTS):
        return letter  # Left for XeLaTeX or LuaLaTeX, and a font that has it.
    if above:
        base = rf"\{_ACCENTS[above[0]]}{{{base}}}"
    return rf"\d{{{base}}}" if _DOT_BELOW in marks else base


def escape(text: str) -> str:
    """One line of text, to be printed as it reads."""
    escaped = "".join(map(_letter, unicodedata.normalize("NFC", text)))
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # TeX would join these pairs into one sign.


def _value(text: str) -> str:
    """Numbers get true minus signs."""
    escaped = escape(text)
    return re.sub(r"-(?=\d)", "$-$", escaped) if _NUMBERS.fullmatch(text) else escaped


def _wrapping(text: str) -> str:
    """For a column of fixed width. An interaction's name may break after its colons."""
    breakable = re.sub(r":(?=\S)", r":\\allowbreak{}", escape(text))
    return rf"\raggedright\hangindent=1em {breakable}"


def tabular(header: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    """Long labels wrap to fit the line. Without a header the table lists facts, and those wrap."""
    rows = [header, *cells] if header else list(cells)
    labels, *others = (_LETTER_EMS * max(map(len, column)) for column in zip(*rows, strict=True))
    size = "small"
    if header:
        taken = sum(others) + _GAP_EMS * len(others)
        if taken + min(labels, _LEAST_LABEL_EMS) > _LINE_EMS[size]:
            size = "footnotesize"
        room = _LINE_EMS[size] - taken
        wraps = labels > max(room, _LEAST_LABEL_EMS)
        rest = rf"\dimexpr\linewidth-{taken:.1f}em\relax"
        width = rest if room > _LEAST_LABEL_EMS else f"{_LEAST_LABEL_EMS}em"
        first = f"p{{{width}}}" if wraps else "l"
        columns = first + "r" * len(others)
        texts = [[(_wrapping if wraps else escape)(row[0]), *map(_value, row[1:])] for row in rows]
    else:
        columns = rf"lp{{\dimexpr\linewidth-{labels + 3:.1f}em\relax}}"
        texts = [[escape(name), _wrapping(fact)] for name, fact in rows]
    lines = [" & ".join(row) + r" \tabularnewline" for row in texts]
    if header:
        lines.insert(1, r"\hline")
    return "\n".join(
        [
            rf"{{\{size}\setlength{{\tabcolsep}}{{{_GAP_EMS / 2}em}}%",
            r"\renewcommand{\arraystretch}{1.15}%",
            rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
            r"\hline",
            *lines,
            r"\hline",
            r"\end{tabular}}",
        ]
    )
