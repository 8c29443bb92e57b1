"""The examples, and the Python blocks of the README and docs, run and print the right numbers."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import countmix as cm
from tests.example_checks import EXAMPLES
from tests.printed import fenced_blocks, numbers, wrong_lines

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
pytestmark = pytest.mark.filterwarnings("ignore::countmix.DataWarning")


def pages_with(language):
    return [
        pytest.param(text, id=page.name)
        for page, text in PAGES.items()
        if language in dict(fenced_blocks(text))
    ]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def short_runs(monkeypatch):
    for name, value in {"draws": 100, "warmup": 100, "chains": 2}.items():
        monkeypatch.setitem(cm.CountMix.fit.__kwdefaults__, name, value)


@pytest.mark.parametrize(("script", "check"), EXAMPLES.values())
def test_example(script, check, short_runs, monkeypatch, capsys):
    path = ROOT / "examples" / script
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    names = runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    check(printed, names)
    for figure in re.findall(r"^Wrote (\S+)", printed, re.MULTILINE):
        assert Path(figure).stat().st_size


@pytest.mark.parametrize("page", pages_with("python"))
def test_code_in_the_manual(page, short_runs):
    names = {"__name__": "manual"}
    exec("\n".join(code for language, code in fenced_blocks(page) if language == "python"), names)
    assert names["cm"] is cm


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("text"))
def test_the_manual_shows_what_its_code_prints(page):
    assert wrong_lines(page) == []


def test_numbers_are_read_as_they_are_printed():
    assert numbers("nbinom2 ar1(rho) -0.5 <0.001 20,000 (1, 2) 3e-08") == [
        *(-0.5, 0.001, 20_000, 1, 2, 3e-8)
    ]


PAGE = """
```python
import countmix as cm
res = cm.fit("y ~ 1", {"y": [3, 5] * 50}, family="poisson", chains=1, draws=400, seed=1)
print("rows", res.nobs)
print(f"log mean {res.params.Intercept:.4f}")
```

```text
rows 100
log   mean 1.3851
...
rows 101
log mean 1.4300
log median 1.3851
```
"""


def test_shown_output_may_differ_by_monte_carlo_error_and_no_more(short_runs):
    """The posterior has a mean of digamma(400) - log(100) and an sd of 0.05."""
    assert wrong_lines(PAGE) == ["rows 101", "log mean 1.4300", "log median 1.3851"]


def test_links_in_the_manual_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([\w./-]+)", text):
            assert (page.parent / target).exists(), (page, target)
