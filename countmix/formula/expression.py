"""One factor of a formula: a column or code, with the name that it is printed under."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from countmix.errors import FormulaError, suggestion
from countmix.formula.syntax import call_node, read_code, text_of
from countmix.formula.tokens import respaced, tokenise

LABEL_FUNCTIONS = ("C", "factor")


def dotted_name(node: ast.AST) -> str | None:
    """The name that `a`, `a.b.c` or `Q("a")` spells."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name() | ast.Attribute() as value, attr=attribute):
            owner = dotted_name(value)
            return owner and f"{owner}.{attribute}"
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)], keywords=[]):
            return str(name)
    return None


def _as_python_prints(text: str) -> str:
    """Python's layout of the text, keeping the backticks that a name needs."""
    pieces: list[str] = []
    names: list[str] = []
    for token in tokenise(text)[:-1]:
        name = token.text.strip("`")
        if token.kind == "backtick" and (keyword.iskeyword(name) or not name.isidentifier()):
            name = f"_backtick{len(names)}_"
            names.append(token.text)
        pieces.append(name)
    printed = ast.unparse(ast.parse(" ".join(pieces), mode="eval"))
    return re.sub(r"_backtick(\d+)_", lambda alias: names[int(alias[1])], printed)


def _printed(text: str) -> str:
    """Code is named as formulaic names it, unless Python's layout would change its meaning.

    Python's `^` binds loosely, so it prints `(x - 5)^2` without the parentheses.
    """
    try:
        printed = _as_python_prints(text)
        if ast.dump(read_code(printed)) == ast.dump(read_code(text)):
            return printed
    except (SyntaxError, ValueError, IndexError, MemoryError):
        pass
    return respaced(text)


class _Respeller(ast.NodeTransformer):
    """`as.factor` is printed, and treated, as `factor`."""

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if dotted_name(node) == "as.factor":
            return ast.Name("factor", ast.Load())
        return self.generic_visit(node)


@dataclass(frozen=True)
class Expression:
    """`name` is how it is printed, and `tree` is what it means: see `formula.syntax`."""

    name: str
    tree: ast.expr = field(compare=False, repr=False)
    _meaning: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_meaning", ast.dump(self.tree))

    @classmethod
    def column(cls, name: str) -> Expression:
        """A column, whatever its name."""
        return cls(name, call_node("Q", ast.Constant(name)))

    @classmethod
    def typed(cls, node: ast.expr) -> Expression:
        """Code that the user typed as a factor of a term."""
        text = re.sub(r"""('[^']*'|"[^"]*"|`[^`]*`)|\bas\.(factor\()""", r"\1\2", text_of(node))
        return cls(_printed(text), _Respeller().visit(node))

    @classmethod
    def of(cls, node: ast.expr) -> Expression:
        """A part of another expression."""
        return cls(dotted_name(node) or ast.unparse(node), node)

    def inside(self, function: str) -> Expression:
        """A function of this expression."""
        return Expression(f"{function}({self.name})", call_node(function, self.tree))

    @property
    def function(self) -> str | None:
        """The name of the function, if this is a plain call."""
        return getattr(getattr(self.tree, "func", None), "id", None)

    @property
    def is_code(self) -> bool:
        """Whether this is more than a name."""
        return dotted_name(self.tree) is None

    def unlabelled(self) -> Expression:
        """The `g` of `C(g)` or `factor(g)`."""
        call = self.tree
        if self.function not in LABEL_FUNCTIONS or not isinstance(call, ast.Call) or not call.args:
            return self
        renames = len(call.args) > 2 or any(word.arg == "labels" for word in call.keywords)
        return self if renames else Expression.of(call.args[0]).unlabelled()

    def arguments(self, keywords: Sequence[str]) -> tuple[list[Expression], dict[str, Expression]]:
        """A call's positional and keyword arguments."""
        assert isinstance(self.tree, ast.Call)
        given = {str(word.arg): Expression.of(word.value) for word in self.tree.keywords}
        for word in given:
            if word not in keywords:
                hint = suggestion(word, keywords)
                raise FormulaError(f"{self.function}() has no argument {word!r}. {hint}")
        return [Expression.of(argument) for argument in self.tree.args], given
