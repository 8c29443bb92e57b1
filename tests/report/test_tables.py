import csv
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import countmix as cm
from countmix.report.tables import Summary, Table, number
from tests.conftest import classic, short_fit


def test_the_summary_has_every_part_in_80_columns(link):
    fit = classic("ovary", link)
    text = str(fit.summary())
    for part in (
        "308",
        "bs(time)",
        "sd(Intercept|mare)",
        "ar1(rho)",
        "transform(power)",
        "Link:",
        "R-hat",
        "step 1",
        "ratio",
    ):
        assert part in text
    assert f"{fit.params.Intercept:.3f}" in text
    assert max(map(len, text.splitlines())) <= 80
    assert fit.summary(0.1).tables[1].conf_low.tolist() == fit.conf_int(0.1)[0].tolist()


def test_statsmodels_attributes(epilepsy):
    fit = classic("epilepsy")
    draws = fit.draws[fit.params.index]
    assert fit.params.to_numpy() == pytest.approx(draws.mean().to_numpy())
    assert fit.bse.to_numpy() ** 2 == pytest.approx(np.diag(fit.cov_params()))
    assert fit.tvalues.to_numpy() == pytest.approx((draws.mean() / draws.std()).to_numpy())
    assert fit.pvalues.period == pytest.approx(2 * np.mean(draws.period > 0))
    assert (fit.fittedvalues + fit.resid).to_numpy() == pytest.approx(epilepsy.seizures.to_numpy())
    assert fit.diagnostics.index.equals(fit.draws.columns)
    # lme4's Poisson GLMM gives about 1.0 for the log baseline.
    assert fit.params["log(baseline)"] == pytest.approx(1.0, abs=0.15)


def test_side_by_side_with_statsmodels(epilepsy):
    poisson = smf.poisson("seizures ~ treatment + period", epilepsy).fit(disp=0)
    fits = [poisson, classic("epilepsy")]
    table = cm.table(fits)
    for text in (
        str(summary_col(fits)),
        str(table),
        table.as_markdown(),
        table.as_html(),
        table.as_latex(),
    ):
        assert text.count("period") == 1
    assert f"{poisson.params.period:.3f}" in str(table)
    assert "90% intervals" in str(cm.table({"a": poisson}, alpha=0.1))


def test_labels_stay_text(epilepsy):
    name, label = "=cmd", "<b>$x_{1$ & a|b" + "!" * 70
    data = epilepsy.assign(**{name: np.where(epilepsy.period > 2, label, "0")})
    fit = short_fit(f"seizures ~ `{name}`", data)
    summary = fit.summary()
    assert "<b>" not in summary.as_html() + summary.as_markdown()
    assert r"\$x\_\{1\$ \& a\textbar{}b" in summary.as_latex()
    assert r"a\|b" in summary.as_markdown()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert any(cell.startswith("'=cmd") for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)
    assert max(map(len, str(summary).splitlines())) <= 80
    for kind in ("effects", "coefficients", "trace"):
        fit.plot(kind).savefig(io.BytesIO())  # Unescaped, the label is broken mathematics.


@pytest.mark.parametrize(
    ("value", "text"), [(1.23456, "1.235"), (-1234.56, "-1234.6"), (2e-7, "2.0e-07"), (0, "0.000")]
)
def test_numbers_keep_their_digits(value, text):
    assert number(value) == text


def test_plain_text_keeps_each_name_on_one_line():
    name = "C(treatment group, Treatment('usual care'))[T.new drug]:bs(days, df=5)[2]"
    header = ["", "coef", "std err", "ratio"]
    cells = [["x", "1.0", "2.0", "3.0"], [name, "4.0", "5.0", "6.0"]]
    note = "Some words that push the name towards the end of a line: sd(bs(week, by=dose group))."
    for tight in (False, True):
        table = Table("Coefficients", pd.DataFrame(), header, cells, [note], tight)
        lines = Summary("", [table]).as_text().splitlines()
        assert lines[lines.index(name) + 1].split() == ["4.0", "5.0", "6.0"]
        assert lines[-1] == "sd(bs(week, by=dose group))."
        assert max(map(len, lines)) <= 80
