"""Only the families, the rounding and the sampler know what kind of distribution a count has."""

import ast
from pathlib import Path

import pytest

import countmix as cm

ROOT = Path(cm.__file__).parent
OWNERS = ("families/", "rounding/", "sampler/")
# Each of these is about the paper's model itself, and never sees a fit.
ABOUT_ROUNDING = ("datasets/simulated.py", "posterior/predict/induced.py")
# These take the user's options to the family, or translate old files' options.
OPTIONS = ("design/options.py", "storage/migrations.py")
# These hand the family to the sampler, and take the sampler's draws back.
SAMPLER_SIDE = ("design/assemble.py", "posterior/draws/centring.py", "posterior/draws/prior.py")
SAMPLER_SIDE += ("design/arrays.py",)

INTERFACE = tuple(f"countmix.families.{name}." for name in ("family", "distribution", "choice"))
KIND_WORDS = {"skewed", "mixture", "sd(residual)", "transform(power)", "noise(weight)"}
KIND_WORDS |= {"noise(shift)"}
KEYS = {"sd", "power", "weight", "shift"}
ATTRIBUTES = {"rounding", "location", "sampler_constants"}


def named(node):
    """The last name in `a.b`, without any leading underscore."""
    return getattr(node, "attr", getattr(node, "id", "")).lstrip("_")


def reads_kind(node):
    match node:
        case ast.ImportFrom(module, names):
            return imports_kind([f"{module}.{alias.name}." for alias in names])
        case ast.Import(names):
            return imports_kind([f"{alias.name}." for alias in names])
        case ast.Attribute(owner, name) if named(owner) == "design":
            return name in ("noise", "power", "reference")
        case ast.Attribute(owner, name):
            return name in ATTRIBUTES or (named(owner) == "family" and name.startswith("_"))
        case ast.Call(ast.Name("isinstance" | "type"), [value, *_]):
            return named(value) in ("family", "distribution")
        case ast.Compare(left, _, others):
            return any(
                isinstance(side, ast.Attribute) and named(side.value) == "family"
                for side in (left, *others)
            )
        case ast.Subscript(owner, ast.Constant(key)):
            return named(owner) == "posterior" and key in KEYS
        case ast.Call(ast.Attribute(_, "at"), [ast.Constant(key)]):
            return key in KEYS
        case ast.Constant(value):
            return value in KIND_WORDS
    return False


def imports_kind(names):
    owned = ("countmix.rounding.", "countmix.families.")
    return any(name.startswith(owned) and not name.startswith(INTERFACE) for name in names)


def readings(code):
    return [ast.unparse(node) for node in ast.walk(ast.parse(code)) if reads_kind(node)]


def test_no_other_module_reads_the_kind():
    found = {}
    for path in ROOT.rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        if not name.startswith(OWNERS + ABOUT_ROUNDING + OPTIONS + SAMPLER_SIDE):
            found[name] = readings(path.read_text(encoding="utf-8"))
    assert "report/summary.py" in found
    assert {name: code for name, code in found.items() if code} == {}


@pytest.mark.parametrize(
    "code",
    [
        "from countmix.rounding.rounding import Rounding",
        "from countmix.families import latent",
        "posterior.design.noise == 'none'",
        "design.family._power",
        "isinstance(design.family, Other)",
        "design.family.scale_name == 'log'",
        "distribution.rounding.threshold(1)",
        "predictor.at('sd')",
        "posterior['power']",
        "'noise(weight)' in priors",
    ],
)
def test_a_reading_of_the_kind_is_noticed(code):
    assert readings(code)
