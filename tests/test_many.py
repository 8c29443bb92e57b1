import os

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dask.distributed import Client

import countmix as cm
from tests.conftest import SHORT, short_fit

RNG, ARM = np.random.default_rng(0), np.arange(120) % 2
GENES = pd.DataFrame(
    {
        "arm": ARM,
        "up": RNG.poisson(5 + 5 * ARM),
        "flat": np.repeat(RNG.poisson(5, 60), 2),  # The same counts in both arms.
        "broken": -ARM,
        "site": np.arange(120) // 60,
    }
)


def test_one_failure_does_not_lose_the_others():
    with pytest.warns(cm.DataWarning, match="1 of 3 fits failed"):
        table = cm.fit_many("~ arm", GENES, ["up", "broken", "flat"], **SHORT)
    slopes = table[table.term == "arm"].set_index("response")
    assert slopes.conf_low["up"] > 0.3
    assert slopes.conf_low["flat"] < 0 < slopes.conf_high["flat"]
    assert "negative" in table.error.dropna().item()


def test_dropped_rows_are_a_data_warning_and_short_chains_a_convergence_warning():
    data = GENES.assign(arm=GENES.arm.where(GENES.index != 3))
    for draws, kinds in [(1000, set()), (20, {cm.ConvergenceWarning})]:
        with pytest.warns(cm.DataWarning, match=r"1 of 2 fits .* data \('0'\)") as seen:
            cm.fit_many("up ~ arm", data, by="site", family="poisson", **SHORT | {"draws": draws})
        assert {warning.category for warning in seen} == {cm.DataWarning, *kinds}


def test_one_fit_for_each_group():
    table = cm.fit_many("up ~ arm", GENES, by="site", **SHORT)
    assert table[table.term == "arm"][["site", "nobs"]].to_numpy().tolist() == [[0, 60], [1, 60]]


@pytest.mark.parametrize(
    ("formula", "slopes"),
    [("~ .", {"arm"}), ("~ . + log(a + 1)", {"arm", "log(a + 1)"}), ("~ . + a", {"arm", "a"})],
)
@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:1 of 2 fits gave warnings about their data .'a/0'")
def test_the_dot_leaves_out_responses_and_groups(formula, slopes):
    data = GENES.drop(columns="broken").rename(columns={"flat": "a"})[:60]
    table = cm.fit_many(formula, data, ["up", "a"], by="site", subset="up >= 0", **SHORT)
    own = table[table.response == "up"]
    assert set(own.term) & {"arm", "a", "site", "log(a + 1)"} == slopes
    assert "site" not in str(own.warning.iloc[0])
    assert "up" not in set(table.term)


def test_groups_keep_their_labels_whatever_their_name():
    ids = [None] * 40 + [2**55] * 40 + [2**55 + 1] * 40
    data = pl.from_pandas(GENES).with_columns(term=pl.Series(ids))
    with pytest.warns(cm.DataWarning, match="shown as 'by_term'"):
        table = cm.fit_many("up ~ arm", data, by="term", **SHORT)
    assert table[table.term == "arm"].by_term.tolist() == [2**55, 2**55 + 1, pd.NA]


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_draws_though_a_worker_dies(tmp_path):
    marker, home = str(tmp_path / "killed"), os.getpid()

    def fatal(values):
        """Kills the first worker that builds a design."""
        if os.getpid() != home:
            try:
                os.mkdir(marker)
                os._exit(1)
            except FileExistsError:
                pass
        return values

    fit, many = (
        short_fit("up ~ arm", GENES),
        cm.fit_many("~ fatal(arm)", GENES, ["up", "flat"], **SHORT),
    )
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        assert cm.fit_many("~ fatal(arm)", GENES, ["up", "flat"], executor=client, **SHORT).equals(
            many
        )
        assert os.path.exists(marker)
        assert short_fit("up ~ arm", GENES, executor=client).draws.equals(fit.draws)
        assert fit.kfold(2, executor=client).pointwise.equals(fit.kfold(2).pointwise)
