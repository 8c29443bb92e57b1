import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countmix as cm
from countmix import limits
from countmix.design.design import Design
from tests.conftest import SHORT, classic, short_fit

RELEASED = Path(__file__).with_name("released")
VERSION_1 = RELEASED / "v1_series.countmix"


def rewritten(path, change=lambda manifest: None, members=None):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        change(manifest := json.loads(old.read("manifest.json")))
        for name, content in (
            {name: old.read(name) for name in old.namelist()}
            | {"manifest.json": json.dumps(manifest)}
            | (members or {})
        ).items():
            new.writestr(name, content)
    return path


EXPECTED = json.loads((RELEASED / "expected.json").read_text(encoding="utf-8"))


def assert_as_fitted(fit, expected):
    assert fit.robust == expected.get("robust", False)
    assert fit.draws.mean().to_dict() == pytest.approx(expected["means"], rel=1e-9)
    assert fit.fittedvalues[:5].tolist() == pytest.approx(expected["fitted"], rel=1e-5)
    if "zero" in expected:
        assert fit.predict(which="zero")[:5].tolist() == pytest.approx(expected["zero"], rel=1e-4)
    if "moved" in expected:
        rows = fit._design.source.data[:5]
        moved = fit.predict(rows.assign(x=rows.x + 0.5, k=3))
        assert moved.tolist() == pytest.approx(expected["moved"], rel=1e-5)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "misread" not in name])
def test_files_from_released_versions_still_open(name):
    """These files and their expected values are never regenerated."""
    fit = cm.load(RELEASED / f"{name}.countmix")
    assert_as_fitted(fit, EXPECTED[name])
    assert "Coefficients" in str(fit.summary())


@pytest.mark.parametrize("name", [name for name in EXPECTED if "misread" in name])
def test_a_misread_fit_predicts_as_it_was_fitted_and_asks_for_a_refit(name, tmp_path):
    for path in (RELEASED / f"{name}.countmix", tmp_path / "again"):
        with pytest.warns(cm.DataWarning, match="Refit"):
            fit = cm.load(path)
        assert_as_fitted(fit, EXPECTED[name])
        assert "Refit" in str(fit.summary())
        fit.save(tmp_path / "again")


def test_version_1_keeps_its_noise_and_priors_when_refitted_and_saved_again(tmp_path):
    fit = cm.load(RELEASED / "v1_slopes.countmix")
    fit.save(tmp_path / "fit")
    for same in (fit, cm.load(tmp_path / "fit")):
        assert same.draws.equals(fit.draws)
        assert "sds as 1 to 2" in str(same.summary())
        in_kfold = Design(same._posterior.design.source)
        assert in_kfold.options.noise == "mixture"
        assert in_kfold.options.link == "latent"
        assert in_kfold.priors["transform(power)"] == cm.priors.Beta(1.5, 3)


def test_a_loaded_fit_does_all_that_the_original_did(tmp_path, ovary, link):
    fit = classic("ovary", link)
    fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    for other in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary())
        assert (
            other.forecast(ovary[:3].assign(visit=50))
            .summary_frame()
            .equals(fit.forecast(ovary[:3].assign(visit=50)).summary_frame())
        )
        assert other.check().equals(fit.check())
        assert other.model.fit(**SHORT).draws.equals(fit.model.fit(**SHORT).draws)
    code = "import sys, countmix; print(countmix.load(sys.argv[1]).predict(which='latent').sum())"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit"])
    assert float(printed) == pytest.approx(fit.predict(which="latent").sum(), rel=1e-12)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes.")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_saving_over_a_file_keeps_its_mode(mode, tmp_path):
    path = tmp_path / "fit"
    path.touch()
    path.chmod(mode)
    cm.load(VERSION_1).save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_types_and_indexes_survive(tmp_path, ovary):
    days = pd.Timestamp("2020-01-01", tz="Europe/Rome") + pd.to_timedelta(ovary.visit, "D")
    data = ovary.assign(
        day=days,
        f=pd.Categorical(np.resize(["z", "a"], 308), ["z", "a"]),
        mare=[m if m < 5 else f"m{m}" for m in ovary.mare],
    )
    data = data.set_axis(
        pd.MultiIndex.from_arrays([ovary.mare, ovary.visit.astype(str)], names=["m", "v"])
    )
    knots = [0.2, 0.6]  # noqa: F841
    fit = cm.fit(
        "follicles ~ f + bs(time, knots=knots) + (1|mare) + ar1(day|mare)",
        data,
        exposure=np.linspace(1, 2, 308),
        **SHORT,
    )
    fit.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.fittedvalues, fit.fittedvalues, check_index_type=False)
    assert list(loaded.random_effects) == list(fit.random_effects)


def test_your_own_function_must_be_passed_again(tmp_path, ovary):
    def wave(x):
        return np.sin(6 * x)

    fit = cm.fit("follicles ~ wave(time)", ovary, **SHORT)
    fit.save(tmp_path / "fit")
    with pytest.raises(cm.FormulaError, match="functions="):
        cm.load(tmp_path / "fit")
    with pytest.raises(cm.DataError, match="changed"):
        cm.load(tmp_path / "fit", functions={"wave": np.cos})
    assert cm.load(tmp_path / "fit", functions={"wave": wave}).fittedvalues.equals(fit.fittedvalues)


def test_bad_files_get_a_clear_error(tmp_path, monkeypatch):
    path, pickled = tmp_path / "fit", io.BytesIO()
    for content in (b"", b"y,x\n1,2\n", VERSION_1.read_bytes()[:-200]):
        path.write_bytes(content)
        with pytest.raises(cm.DataError, match="not a saved countmix fit, or is truncated"):
            cm.load(path)
    np.save(pickled, np.array([{}]), allow_pickle=True)
    with pytest.raises(cm.DataError, match="not the plain array"):
        cm.load(rewritten(path, members={"draws/sd.npy": pickled.getvalue()}))
    with pytest.raises(cm.DataError, match="newer"):
        cm.load(rewritten(path, lambda manifest: manifest.update(version=99)))
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(cm.DataError, match="larger than"):
        cm.load(VERSION_1)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    (tmp_path / "fit").write_text("old", encoding="utf-8")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        classic("ovary").save(tmp_path / "fit")
    assert [(path.name, path.read_text(encoding="utf-8")) for path in tmp_path.iterdir()] == [
        ("fit", "old")
    ]


def test_a_formula_that_could_not_be_loaded_is_not_saved(tmp_path, ovary):
    with pytest.raises(cm.FormulaError, match="known transforms"):
        short_fit("follicles ~ I(time.add(1))", ovary).save(tmp_path / "fit")


VALUES = st.sampled_from(
    [None, -1, 0, 2, 10**18, 0.5, "", "x", "data/20", [], [1], {}, {"module": "os"}, True]
)


def damage(path, data):
    def change(node):
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if node[key] and isinstance(node[key], dict | list) and data.draw(st.integers(0, 4)):
            change(node[key])
        else:
            node[key] = data.draw(VALUES)

    try:
        assert np.isfinite(cm.load(rewritten(path, change)).predict(which="latent")).all()
    except (cm.DataError, cm.FormulaError) as error:
        assert str(error)


@settings(max_examples=60)
@given(st.data())
def test_any_damage_ends_in_a_fit_or_our_error(tmp_path, data):
    damage(tmp_path / "fit", data)


@pytest.mark.slow
@settings(max_examples=3000)
@given(st.data())
def test_any_damage_at_length(tmp_path, data):
    damage(tmp_path / "fit", data)
