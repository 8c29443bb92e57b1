import numpy as np
import pandas as pd
import pytest

from countmix.design.encode import encode
from tests.design.building import design_of

PADDED = ["01001", "01003", "01005"]
DATA = pd.DataFrame(
    {
        "id": np.repeat(PADDED, 8),
        "arm": np.tile(np.repeat(["a", "b"], 4), 3),
        "time": np.tile(np.arange(8), 3),
        "y": np.resize([0, 2, 5, 1, 3], 24),
    }
)


def notes_for(design, label):
    new = pd.DataFrame({"id": [label], "arm": "a", "time": 9})
    also = design.series.expressions if design.series else ()
    return encode(design, new, also=also).rows.notes


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1|id)", {}),
        ("(1|arm:id)", {}),
        ("(1|interaction(id, arm))", {}),
        ("ar1(time|id)", {}),
        ("ar1(time|id:arm)", {}),
        ("1", {"hurdle": "~ (1|id)"}),
    ],
)
def test_an_id_that_lost_its_zero_is_named(terms, options):
    design = design_of(f"y ~ {terms}", DATA, **options)
    for label in (1003, 1003.0, "1003", "1003.0", "001003"):
        (note,) = notes_for(design, label)
        assert "leading zeros, and is treated as new" in note
        assert "'01003'" in note.partition("The fit has")[2]
    for label in ("01003", "01007", 1007, 10030, "1003.5"):
        assert not notes_for(design, label)


def test_an_id_that_gained_a_zero_is_named():
    design = design_of("y ~ (1|id)", DATA.astype({"id": int}))
    assert "The fit has 1003." in notes_for(design, "01003")[0]
    assert not notes_for(design, 1003.0)


def test_both_spellings_at_the_fit_are_named():
    (note,) = design_of("y ~ (1|id)", DATA.replace({"id": {"01005": "1003"}})).notes
    assert "kept apart: ['01003', '1003']" in note
