"""Generated formulas against R 4.2's model.matrix, whose answers `recorded/generate.py` stored."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

import countmix as cm
from countmix.design.encode import encode
from countmix.formula import engine
from tests.formula.recorded.generate import HERE, simulated_data

DATA = simulated_data()
PROBE = np.cos(np.arange(1, len(DATA) + 1))
RECORDED = Path(os.environ.get("MODEL_MATRICES", HERE / "model_matrices.jsonl"))
CASES = [json.loads(line) for line in RECORDED.read_text(encoding="utf-8").splitlines()]


def build(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.DataWarning)  # Of aliased columns, which R keeps.
        return cm.CountMix.from_formula(formula, DATA)


def test_there_are_a_few_hundred():
    assert len(CASES) > 400


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_the_columns_are_those_of_r(case):
    model = build(case["formula"])
    columns = model.exog
    assert columns.shape[1] == case["rank"]
    linear = model._design.fixed.linear
    rows = model._design.rows
    by_formulaic = engine.code(linear.terms, linear._values(rows), len(rows)).columns
    np.testing.assert_allclose(linear.all_columns(rows).toarray(), by_formulaic.toarray(), 1e-14)
    explained = np.sum((PROBE @ np.linalg.qr(columns).Q) ** 2)
    assert explained == pytest.approx(case["explained"], rel=1e-6, abs=1e-9)
    if len(case["sums"]) == case["rank"]:
        assert sorted(PROBE @ columns) == pytest.approx(sorted(case["sums"]), rel=1e-7, abs=1e-8)
    if not case["formula"].startswith("y ~ I(") or any(
        word in case["formula"] for word in ("mean", "sd", "min(x", "factor")
    ):
        one_row = encode(model._design, DATA[7:8]).matrix.toarray()
        assert one_row == pytest.approx(columns[7:8])


def test_cut_and_interaction_have_the_labels_of_r():
    labelled = [
        case
        for case in CASES
        if all(name.startswith(("cut(", "interaction(")) for name in case["names"][1:])
    ]
    assert len(labelled) >= 4
    for case in labelled:
        levels = [name.partition("[T.")[2][:-1] for name in build(case["formula"]).exog_names[1:]]
        for level, name in zip(levels, case["names"][1:], strict=True):
            assert name.endswith(f"){level}")
