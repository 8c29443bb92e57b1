"""What TeX, a browser and a notebook are given."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import pandas as pd
import pytest

from countmix.report.tables import Summary, Table
from countmix.sampler.run.progress import progress_bar

LABELS = ["Zürich", "Łódź_50%", "≥ 65 µg/m³", "Δβ", "Việt", "[a] & b--c", "a long name:" * 9]


def awkward():
    cells = [[label, "-1.50", "[-2.0, 1.0e-07]"] for label in LABELS]
    table = Table("Coefficients", pd.DataFrame(), ["", "coef", "95%"], cells, ["$5 to $10"])
    return Summary("Title", [Table("", pd.DataFrame(), [], [["Formula:", "y ~ x"]]), table])


def test_latex_spells_out_what_pdflatex_cannot_read():
    text = awkward().as_latex()
    for code in [
        r"$\geq$ 65 $\mu$g/m$^3$",
        r"$\Delta$$\beta$",
        r"Vi\d{\^{e}}t",
        "$-$1.50",
        "b-{}-c",
    ]:
        assert code in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_compiles_and_fits_the_page(tmp_path):
    source = rf"\documentclass{{article}}\begin{{document}}{awkward().as_latex()}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert b"Overfull" not in done.stdout


def test_html_aligns_labels_and_holds_no_mathematics():
    text = awkward().as_html()
    assert '<td style="text-align: left">Zürich</td>' in text
    assert "mathjax_ignore" in text.splitlines()[0]


def test_a_notebooks_bar_is_one_output_that_ends_empty(monkeypatch, capsys):
    shown = []
    output = SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None),
        display=SimpleNamespace(display=lambda *_, **__: output),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with progress_bar(10, True, "sweeps") as show:
        show(4)
    assert "4/10" in shown[0]
    assert shown[1:] == [""]
    assert capsys.readouterr() == ("", "")
