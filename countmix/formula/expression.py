"""One factor of a formula: a column's name, or Python code as an R user might type it."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from countmix import limits
from countmix.errors import FormulaError, suggestion

LABEL_FUNCTIONS = ("C", "factor")


def _outside_quotes(text: str) -> Iterator[tuple[str, str]]:
    """Split code into (quote, piece) pairs, where unquoted pieces have an empty quote."""
    quote, piece, escaped = "", "", False
    for letter in text:
        if quote and letter == quote and not escaped:
            yield quote, piece
            quote, piece = "", ""
        elif not quote and letter in "'\"`":
            yield "", piece
            quote, piece = letter, ""
        else:
            piece += letter
        escaped = letter == "\\" and not escaped and quote != "`"
    if quote:
        raise FormulaError(f"The quote {quote} is never closed in {text!r}.")
    yield "", piece


def check_brackets(text: str) -> None:
    """Refuse brackets that do not match or nest too deeply."""
    waiting: list[str] = []
    for letter in "".join(piece for quote, piece in _outside_quotes(text) if not quote):
        if letter in "([{":
            waiting.append(")]}"["([{".index(letter)])
        elif letter in ")]}" and (not waiting or waiting.pop() != letter):
            raise FormulaError(f"Unbalanced brackets: the {letter!r} in {text!r} closes nothing.")
        if len(waiting) > limits.FORMULA_NESTING:
            raise FormulaError(f"Brackets may nest at most {limits.FORMULA_NESTING} deep.")
    if waiting:
        raise FormulaError(f"Unbalanced brackets: {text!r} lacks a closing {waiting[-1]!r}.")


def without_r_names(text: str) -> str:
    """Respell the one common R function whose name Python cannot parse."""
    return "".join(
        f"{quote}{piece}{quote}" if quote else piece.replace("as.factor(", "factor(")
        for quote, piece in _outside_quotes(text)
    )


def _as_python(text: str) -> str:
    return "".join(
        f"Q({piece!r})"
        if quote == "`"
        else f"{quote}{piece}{quote}"
        if quote
        else piece.replace("^", "**")
        for quote, piece in _outside_quotes(text)
    )


def dotted_name(node: ast.AST) -> str | None:
    """The name that `a`, `a.b.c` or `Q("a")` spells."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name | ast.Attribute):
        owner = dotted_name(node.value)
        return owner and f"{owner}.{node.attr}"
    quoted = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q"
    if quoted and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):  # type: ignore[attr-defined]
        return str(node.args[0].value)  # type: ignore[attr-defined]
    return None


@dataclass(frozen=True)
class Expression:
    """`name` is how it is printed, and `code` is plain Python."""

    name: str
    code: str

    @classmethod
    def column(cls, name: str) -> Expression:
        """A column, whatever its name."""
        return cls(name, f"Q({name!r})")

    @classmethod
    def python(cls, text: str) -> Expression:
        """Code that may use backticks for names, and `^` for powers."""
        return cls(text, _as_python(text))

    @classmethod
    def of(cls, node: ast.expr) -> Expression:
        """A part of another expression."""
        return cls(dotted_name(node) or ast.unparse(node), ast.unparse(node))

    @cached_property
    def tree(self) -> ast.expr:
        """The parsed code."""
        try:
            return ast.parse(self.code.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise FormulaError(f"Cannot read {self.name!r}: {error}") from None

    @property
    def function(self) -> str | None:
        """The name of the function, if this is a plain call."""
        return getattr(getattr(self.tree, "func", None), "id", None)

    def unlabelled(self) -> Expression:
        """The `g` of `C(g)` or `factor(g)`."""
        arguments = self.tree.args if self.function in LABEL_FUNCTIONS else []  # type: ignore[attr-defined]
        return Expression.of(arguments[0]).unlabelled() if arguments else self

    def arguments(self, keywords: Sequence[str]) -> tuple[list[Expression], dict[str, Expression]]:
        """A call's positional and keyword arguments."""
        assert isinstance(self.tree, ast.Call)
        given = {str(word.arg): Expression.of(word.value) for word in self.tree.keywords}
        for word in given:
            if word not in keywords:
                hint = suggestion(word, keywords)
                raise FormulaError(f"{self.function}() has no argument {word!r}. {hint}")
        return [Expression.of(argument) for argument in self.tree.args], given
