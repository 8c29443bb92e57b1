"""Every example, and every Python block in the README and docs, runs."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import countmix as cm

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = {
    "quickstart.py": "Wrote ovary.png",
    "subject_curves.py": "Wrote subject_curves.png",
    "paper/rounding.py": "Induced covariance",
    "paper/bioassay.py": "Root mean square error",
    "paper/inhaler.py": "Root mean square error",
    "paper/spatial.py": "exact at 36 places",
    "paper/table1.py": "GP ordinal regression",
    "published/trial.py": "Wrote trial.png",
    "published/zeros.py": "Wrote zeros.png",
    "published/smooth.py": "Wrote smooth.png",
    "published/mapping.py": "Wrote mapping.png",
    "benchmarks/accuracy.py": "MASS::epil",
    "benchmarks/intervals.py": "latent link",
    "benchmarks/race.py": "| claims | 20,000 |",
    "benchmarks/afterwards.py": "| epil | latent |",
    "benchmarks/speed.py": "| poisson |",
    "benchmarks/scale.py": "Peak memory",
}
LONG = {"paper/rounding.py", "published/zeros.py", "published/smooth.py"}
LONG |= {"benchmarks/race.py", "benchmarks/afterwards.py", "benchmarks/scale.py"}
pytestmark = pytest.mark.filterwarnings("ignore::countmix.DataWarning")


@pytest.fixture(autouse=True)
def short_runs_in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in {"draws": 100, "warmup": 100, "chains": 2}.items():
        monkeypatch.setitem(cm.CountMix.fit.__kwdefaults__, name, value)


@pytest.mark.parametrize(
    "script",
    [pytest.param(name, marks=[pytest.mark.slow] if name in LONG else []) for name in EXAMPLES],
)
def test_example(script, monkeypatch, capsys):
    path = ROOT / "examples" / script
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    runpy.run_path(str(path), run_name="__main__")
    assert EXAMPLES[script] in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual(page):
    names = {"__name__": "manual"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert names["cm"] is cm


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([\w./-]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
