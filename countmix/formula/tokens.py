"""Splitting a formula's text into numbers, names, strings and operators."""

from __future__ import annotations

import ast
import re
from typing import NamedTuple

from countmix import limits
from countmix.errors import FormulaError

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<string>[rRuU]?(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"))
    | (?P<backtick>`[^`]*`)
    | (?P<number>(?:0[xX][0-9a-fA-F]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)(?![\w.]))
    | (?:(?:base|stats|splines|mgcv)::(?=\w))?(?P<name>[\w.]+)
    | (?P<operator>%%|%/%|%in%|\*\*|//|<<|>>|[<>=!]=|&&|\|\||[-+*/%^@<>&|!~:=,()\[\]{}])
    | (?P<other>\S)
    )""",
    re.VERBOSE | re.DOTALL,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_HINTS = {
    "$": " Name a column alone, as in x and not data$x.",
    **dict.fromkeys("'\"`", " The quote is never closed."),
}


class Token(NamedTuple):
    """`kind` is a group of `_TOKEN`, or `"end"`. `start` and `stop` index the text."""

    kind: str
    text: str
    start: int
    stop: int


def tokenise(text: str) -> list[Token]:
    """The tokens of text whose brackets match, and an end marker."""
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"A formula may have at most {limits.FORMULA_LENGTH:,} characters.")
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        if kind == "other":
            hint = _HINTS.get(match[kind], " Put an unusual column name in backticks.")
            raise FormulaError(f"Cannot read the {match[kind]!r} in {text[:200]!r}.{hint}")
        tokens.append(Token(kind, match[kind], *match.span(kind)))
    _check_brackets(tokens, text)
    return [*tokens, Token("end", "", len(text), len(text))]


def _check_brackets(tokens: list[Token], text: str) -> None:
    waiting: list[str] = []
    for token in tokens:
        if token.text in _CLOSERS:
            waiting.append(_CLOSERS[token.text])
        elif token.text in _CLOSERS.values() and (not waiting or waiting.pop() != token.text):
            raise FormulaError(
                f"Unbalanced brackets: the {token.text!r} in {text!r} closes nothing."
            )
        if len(waiting) > limits.FORMULA_NESTING:
            raise FormulaError(f"Brackets may nest at most {limits.FORMULA_NESTING} deep.")
    if waiting:
        raise FormulaError(f"Unbalanced brackets: {text!r} lacks a closing {waiting[-1]!r}.")


def literal(token: Token) -> str | int | float:
    """The value of a string or a number."""
    text = token.text
    try:
        if token.kind == "string":
            return ast.literal_eval(text.replace("\n", r"\n"))
        text = text.removesuffix("L")
        if text[:2] in ("0x", "0X"):
            return int(text, 16)
        return float(text) if set(text) & set(".eE") else int(text)
    except (SyntaxError, ValueError):
        raise FormulaError(f"Cannot read the {token.kind} {text[:60]}.") from None


def respaced(text: str) -> str:
    """The same tokens, spaced as Python prints code."""
    pieces = []
    after_value = False
    for token in tokenise(text)[:-1]:
        piece = repr(literal(token)) if token.kind == "string" else token.text
        closes = token.text in _CLOSERS.values()
        if token.text == ",":
            piece = ", "
        elif token.kind != "operator":
            piece = f" {piece}" if after_value else piece
        elif after_value and not closes and token.text not in (*_CLOSERS, "=", ":"):
            piece = f" {piece} "
        pieces.append(piece)
        after_value = closes or token.kind != "operator"
    return "".join(pieces)
