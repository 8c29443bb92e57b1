"""What reports say of links, families and scales."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import countmix as cm
from countmix.posterior.draws.prior import prior_draws
from countmix.report.tables import number
from tests.by_hand import approximate_fit, simulated_counts

DATA = simulated_counts()


def latent(**options):
    model = cm.CountMix.from_formula("y ~ x", DATA, link="latent", **options)
    return cm.CountMixResults(model, prior_draws(model._design, 20, 1))


def test_rate_ratios_stand_beside_coefficients_in_every_format():
    data = DATA.assign(a_rather_long_name_for_a_factor=DATA.f)
    fit = approximate_fit("y ~ x * a_rather_long_name_for_a_factor", data, exposure="t")
    summary = fit.summary(0.1)
    expected = np.exp(np.quantile(fit.draws.x, [0.5, 0.05, 0.95]))
    found = summary.tables[1].loc["x", ["ratio", "ratio_low", "ratio_high"]]
    assert found.tolist() == pytest.approx(expected)
    for form in ("text", "html", "markdown", "latex", "csv"):
        text = getattr(summary, f"as_{form}")()
        assert all(number(value) in text for value in [fit.params.x, *expected])
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "For Intercept it is a rate per unit of exposure" in summary.as_csv()
    assert fit.summary(0.1) is summary
    assert fit.summary().tables[1].ratio_low.x < expected[1]


def test_the_header_names_the_link_and_family():
    for fit, family, link in [
        (approximate_fit("y ~ x", DATA), "poisson", "log"),
        (latent(transform="sqrt"), "rounded", "latent"),
    ]:
        header, coefficients, *_ = fit.summary().tables
        assert header.value["Family"].lower().startswith(family)
        assert header.value["Link"].startswith(link)
        assert ("ratio" in coefficients) == (link == "log")


def test_dispersion_terms_have_their_own_table():
    summary = approximate_fit("y ~ x + many", DATA, "rounded").summary()
    (table,) = (table for table in summary.tables if table.attrs["title"] == "Dispersion")
    assert list(table.index) == ["dispersion(log mean)", "dispersion(x)"]
    assert str(summary).count("dispersion(x)") == 1
    assert "too many columns: 'many'" in str(summary)


@pytest.mark.filterwarnings("ignore:The Sqrt link")
def test_columns_on_another_scale_are_marked():
    fits = {
        "latent": latent(transform="log"),
        "ours": approximate_fit("y ~ x", DATA),
        "discrete": smf.poisson("y ~ x", DATA).fit(disp=0),
        "glm": smf.glm("y ~ x", DATA, family=sm.families.Poisson()).fit(),
        "sqrt": smf.glm("y ~ x", DATA, family=sm.families.Poisson(sm.families.links.Sqrt())).fit(),
        "ols": smf.ols("y ~ x", DATA).fit(),
    }
    table = cm.table(fits)
    assert table.as_csv().splitlines()[0] == ",latent *,ours,discrete,glm,sqrt *,ols *"
    assert list(table.tables[0].columns) == list(fits)
    assert "scales differ" in str(table)
    assert "*" not in str(cm.table([fits["ours"], fits["glm"]]))
    assert "*" not in str(cm.table([fits["latent"], fits["latent"]]))
    assert "(2) *" in str(cm.table([latent(), latent()]))  # Each has its own power.


def test_the_coefficient_plot_names_its_scale():
    for fit, scale in [(approximate_fit("y ~ x", DATA), "Log rate ratio"), (latent(), "Latent")]:
        assert fit.plot("coefficients").axes[0].get_xlabel().startswith(scale)
