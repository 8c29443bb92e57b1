"""The one reader of formulas and of the code in them: R's grammar, with Python's spellings added.

The result is a tree of Python's `ast` nodes, which is only ever interpreted, never compiled.

    x ^ y, x ** y       BinOp Pow           a & b, a | b        BinOp BitAnd, BitOr
    x %% y, x % y       BinOp Mod           a && b, a || b      BoolOp And, Or; also `and`, `or`
    x %/% y, x // y     BinOp FloorDiv      !a, ~a, not a       UnaryOp Invert, Invert, Not
    x %in% y, x in y    Compare In          a:b                 Slice, outside any subscript
    `a name`            the call Q("a name")
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from countmix.errors import FormulaError
from countmix.formula.tokens import Token, literal, tokenise

# Binding powers, from R's ?Syntax. Python's own operators sit beside their nearest in R.
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SHIFT, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(
    1, 13
)


class _Infix(NamedTuple):
    power: int
    operator: type


_INFIX = {
    "|": _Infix(_OR, ast.BitOr),
    **dict.fromkeys(("||", "or"), _Infix(_OR, ast.Or)),
    "&": _Infix(_AND, ast.BitAnd),
    **dict.fromkeys(("&&", "and"), _Infix(_AND, ast.And)),
    "==": _Infix(_COMPARE, ast.Eq),
    "!=": _Infix(_COMPARE, ast.NotEq),
    "<": _Infix(_COMPARE, ast.Lt),
    "<=": _Infix(_COMPARE, ast.LtE),
    ">": _Infix(_COMPARE, ast.Gt),
    ">=": _Infix(_COMPARE, ast.GtE),
    "in": _Infix(_COMPARE, ast.In),
    "not in": _Infix(_COMPARE, ast.NotIn),
    "is": _Infix(_COMPARE, ast.Is),
    "is not": _Infix(_COMPARE, ast.IsNot),
    "<<": _Infix(_SHIFT, ast.LShift),
    ">>": _Infix(_SHIFT, ast.RShift),
    "+": _Infix(_SUM, ast.Add),
    "-": _Infix(_SUM, ast.Sub),
    "*": _Infix(_PRODUCT, ast.Mult),
    "/": _Infix(_PRODUCT, ast.Div),
    "%": _Infix(_PRODUCT, ast.Mod),
    "//": _Infix(_PRODUCT, ast.FloorDiv),
    "@": _Infix(_PRODUCT, ast.MatMult),
    "%%": _Infix(_SPECIAL, ast.Mod),
    "%/%": _Infix(_SPECIAL, ast.FloorDiv),
    "%in%": _Infix(_SPECIAL, ast.In),
    ":": _Infix(_COLON, ast.Slice),
    **dict.fromkeys(("^", "**"), _Infix(_POWER, ast.Pow)),
    "if": _Infix(_CHOICE, ast.IfExp),
}
_PREFIX: dict[str, tuple[int, type]] = {
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
    "!": (_NOT, ast.Invert),
    "not": (_NOT, ast.Not),
}
_CONSTANTS = {"True": True, "False": False, "None": None, "NULL": None}


def name_node(name: str) -> ast.Name:
    """A name, which need not be one of Python's."""
    return ast.Name(name, ast.Load())


def call_node(function: str, *arguments: ast.expr) -> ast.Call:
    """A call with positional arguments."""
    return ast.Call(name_node(function), list(arguments), [])


def text_of(node: ast.AST) -> str:
    """What the user typed for a node, without its outer parentheses."""
    text, start, stop = vars(node)["span"]
    return text[start:stop]


def span_of(node: ast.AST) -> tuple[int, int]:
    """Where that text starts and stops."""
    _, start, stop = vars(node)["span"]
    return start, stop


def is_parenthesised(node: ast.AST) -> bool:
    """Whether the user put parentheses around a node."""
    return vars(node).get("parenthesised", False)


def _attributes(owner: ast.expr, names: list[str]) -> ast.expr:
    return reduce(lambda value, name: ast.Attribute(value, name, ast.Load()), names, owner)


class _Reader:
    """Precedence climbing (Pratt, 1973). Where `colon` is false, a `:` ends the expression."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenise(text)
        self.at = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def take(self) -> Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, text: str) -> bool:
        if self.next.text != text:
            return False
        self.at += 1
        return True

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.error()

    def error(self) -> FormulaError:
        token = self.next
        if token.text == "for" or any(before.text == "lambda" for before in self.tokens[: self.at]):
            problem = "put code this involved in a function, and call that in the formula"
        elif token.kind == "end":
            problem = "it ends too soon"
        else:
            problem = f"{token.text!r} is not expected after {self.text[: token.start][-40:]!r}"
        return FormulaError(f"Cannot read {self.text[:200]!r}: {problem}.")

    def spanned(self, node: ast.expr, first: Token) -> ast.expr:
        vars(node).setdefault("span", (self.text, first.start, self.tokens[self.at - 1].stop))
        return node

    def expression(self, above: int = 0, colon: bool = True) -> ast.expr:
        """The longest expression whose operators all bind tighter than `above`."""
        first = self.next
        left = self.spanned(self.operand(colon), first)
        chained = False  # Whether `left` is a comparison that `a < b < c` may extend.
        while (symbol := self.infix_symbol(colon)) and _INFIX[symbol].power > above:
            self.at += len(symbol.split())
            power, operator = _INFIX[symbol]
            right = self.expression(_COLON if power == _POWER else power, colon)
            if operator is ast.IfExp:
                self.expect("else")
                left = ast.IfExp(right, left, self.expression(0, colon))
            elif chained and power == _COMPARE and isinstance(left, ast.Compare):
                left = ast.Compare(left.left, [*left.ops, operator()], [*left.comparators, right])
            else:
                left = _joined(left, operator, right)
            left = self.spanned(left, first)
            chained = power == _COMPARE
        return left

    def infix_symbol(self, colon: bool) -> str | None:
        symbol = self.next.text
        if (
            symbol in ("not", "is")
            and (both := f"{symbol} {self.tokens[self.at + 1].text}") in _INFIX
        ):
            return both
        return symbol if symbol in _INFIX and (colon or symbol != ":") else None

    def operand(self, colon: bool) -> ast.expr:
        first = self.next
        if first.text in _PREFIX and not self.is_column_called_not():
            power, operator = _PREFIX[self.take().text]
            return ast.UnaryOp(operator(), self.expression(power, colon))
        node = self.spanned(self.atom(), first)
        while True:
            if self.accept("("):
                node = self.call(node)
            elif self.accept("["):
                indices = self.listed(self.index, "]")
                index = indices[0] if len(indices) == 1 else ast.Tuple(indices, ast.Load())
                node = ast.Subscript(node, index, ast.Load())
            elif self.next.kind == "name" and self.next.text.startswith("."):
                node = _attributes(node, self.take().text[1:].split("."))
            else:
                return node
            node = self.spanned(node, first)

    def is_column_called_not(self) -> bool:
        if self.next.text != "not":
            return False
        after = self.tokens[self.at + 1]
        return after.kind in ("operator", "end") and after.text not in ("(", "!")

    def atom(self) -> ast.expr:
        if self.accept("("):
            return self.parenthesised()
        if self.accept("["):
            return ast.List(self.listed(self.expression, "]"), ast.Load())
        if self.accept("{"):
            return self.braced()
        if self.next.kind in ("operator", "end"):
            raise self.error()
        token = self.take()
        if token.kind in ("number", "string"):
            return ast.Constant(literal(token))
        if token.kind == "backtick":
            name = token.text[1:-1]
            return name_node(name) if name.isidentifier() else call_node("Q", ast.Constant(name))
        if token.text in _CONSTANTS:
            return ast.Constant(_CONSTANTS[token.text])
        owner, *names = parts = token.text.split(".")
        if all(part.isidentifier() for part in parts):
            return _attributes(name_node(owner), names)
        return name_node(token.text)

    def parenthesised(self) -> ast.expr:
        items = self.listed(self.expression, ")")
        if len(items) != 1 or self.tokens[self.at - 2].text == ",":
            return ast.Tuple(items, ast.Load())
        vars(items[0])["parenthesised"] = True
        return items[0]

    def braced(self) -> ast.expr:
        def entry() -> tuple:
            key = self.expression(colon=False)
            return key, self.expression() if self.accept(":") else None

        entries = self.listed(entry, "}")
        keys = [key for key, _ in entries]
        values = [value for _, value in entries if value is not None]
        if values and len(values) < len(keys):
            raise self.error()
        return ast.Dict(keys, values) if values or not keys else ast.Set(keys)

    def index(self) -> ast.expr:
        def bound() -> ast.expr | None:
            return None if self.next.text in (":", ",", "]") else self.expression(colon=False)

        bounds = [bound()]
        while len(bounds) < 3 and self.accept(":"):
            bounds.append(bound())
        if len(bounds) > 1:
            return ast.Slice(*bounds)
        if bounds[0] is None:
            raise self.error()
        return bounds[0]

    def call(self, function: ast.expr) -> ast.Call:
        call = ast.Call(function, [], [])

        def argument() -> None:
            if self.next.kind != "name" or self.tokens[self.at + 1].text != "=":
                call.args.append(self.expression())
                return
            word = self.take().text
            self.take()
            if any(word == given.arg for given in call.keywords):
                raise FormulaError(f"{text_of(function)}() is given {word}= twice.")
            call.keywords.append(ast.keyword(word, self.expression()))

        self.listed(argument, ")")
        return call

    def listed(self, read: Callable[[], Any], closer: str) -> list:
        items = []
        while not self.accept(closer):
            items.append(read())
            if self.next.text != closer:
                self.expect(",")
        return items


def _joined(left: ast.expr, operator: type[Any], right: ast.expr) -> ast.expr:
    if operator is ast.Slice:
        return ast.Slice(left, right)
    if issubclass(operator, ast.cmpop):
        return ast.Compare(left, [operator()], [right])
    if issubclass(operator, ast.boolop):
        return ast.BoolOp(operator(), [left, right])
    return ast.BinOp(left, operator(), right)


def _sides(text: str, tilde: bool) -> tuple[ast.expr | None, ast.expr]:
    reader = _Reader(text)
    try:
        one_sided = tilde and reader.accept("~")
        left, right = None, reader.expression()
        if tilde and not one_sided and reader.accept("~"):
            left, right = right, reader.expression()
    except RecursionError:
        raise FormulaError(f"{text[:60]}... is nested too deeply.") from None
    reader.expect("")
    return left, right


def read_code(text: str) -> ast.expr:
    """The tree of one expression."""
    return _sides(text, tilde=False)[1]


def read_formula(text: str) -> tuple[ast.expr | None, ast.expr]:
    """The trees left of the `~`, if there is anything there, and right of it."""
    if not isinstance(text, str):
        raise TypeError(
            f"A formula must be text, such as 'y ~ x + (1|g)', not {type(text).__name__}."
        )
    if not text.strip():
        raise FormulaError("The formula is empty.")
    return _sides(text, tilde=True)
