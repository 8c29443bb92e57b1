import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import countmix as cm
from tests.conftest import classic

ROOT = Path(cm.__file__).parent
# A module may import only from its own layer and those before it.
LAYERS = ["limits", "errors", "priors", "native", "rounding", "families", "formula", "design"]
LAYERS += ["sampler", "sandwich", "posterior", "report", "storage", "datasets", "results"]
LAYERS += ["model", "workflow"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imports(path):
            package, *inner = name.split(".")
            assert package != "countmix" or LAYERS.index(inner[0]) <= LAYERS.index(layer), (
                path,
                name,
            )
            assert package != "pandas" or layer not in ("native", "sampler", "sandwich"), path
            assert package != "formulaic" or path.name in ("engine.py", "legacy.py"), path


def test_only_the_jit_folder_imports_numba():
    importers = {
        path.parent
        for path in ROOT.rglob("*.py")
        for name in imports(path)
        if name.partition(".")[0] in ("numba", "llvmlite")
    }
    assert importers == {ROOT / "native" / "jit"}


def test_heavy_imports_wait():
    code = (
        "import sys, countmix; print(*sorted({'matplotlib', 'arviz', 'arviz_stats', 'tqdm'} "
        "& set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).split() == []


def documented(manual):
    """Names that are a whole code span or heading, apart from an owner and a list of arguments."""
    spans = re.findall(r"`([^`\n]+)`", manual) + re.findall(r"^#+ (.+)$", manual, re.MULTILINE)
    matches = (re.fullmatch(r"(?:\w+\.)*(\w+)(?:\(.*\))?", span) for span in spans)
    return {match[1] for match in matches if match}


def test_part_of_a_name_or_a_word_of_prose_documents_nothing():
    manual = "# load\nA plot of `fit_many(formula)`, `bse` and `CountMix.from_formula(data)`."
    assert documented(manual) == {"load", "fit_many", "bse", "from_formula"}


def test_every_public_name_has_a_docstring_and_is_in_the_manual():
    fit = classic("epilepsy")
    manual = documented((Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8"))
    public = {
        name: getattr(module, name)
        for module in (cm, cm.priors, cm.datasets)
        for name in module.__all__
    }
    for value in (fit, fit.model, fit.summary(), fit.get_prediction(), fit.loo(), fit.clusters()):
        public |= {
            name: member
            for name, member in inspect.getmembers(type(value))
            if not name.startswith("_")
        }
    for name, value in public.items():
        assert inspect.getdoc(value), name
        assert name in manual, name


@pytest.mark.parametrize(("name", "rows"), [("ovary", 308), ("epilepsy", 236), ("nitrofen", 150)])
def test_real_data_comes_with_its_source_and_terms(name, rows):
    data, text = cm.datasets.load(name), cm.datasets.describe(name)
    assert len(data) == rows
    assert all(word in text for word in ("Source:", "Terms:", *(f"`{column}`" for column in data)))


def test_simulators_are_seeded_and_match_their_stated_truth():
    mice, students = cm.datasets.simulate_bioassay(3, mice=1000), cm.datasets.simulate_inhaler(3)
    means = mice.groupby(["dose", "week"])[["tumours", "expected"]].mean()
    assert (means.tumours - means.expected).abs().max() < 0.2
    assert students.equals(cm.datasets.simulate_inhaler(3))
    assert students.uses.var() < students.uses.mean()
