"""A saved file's formula can have no side effect, and cannot ask for much time or memory."""

import random
import sys
import tracemalloc
import warnings

import pytest

import countmix as cm
from countmix.design.design import Design
from countmix.design.evaluation.functions import FALLBACKS, FUNCTIONS
from countmix.design.options import Options
from countmix.design.source import Source
from tests.formula.recorded.generate import simulated_data
from tests.storage.test_saving import rewritten

DATA = simulated_data().assign(date=lambda data: data.day.astype("M8[s]"))
VARIABLES = {"many": list(range(5000)), "long": "a" * 100_000, "huge": 10**4000}
ACTIONS = ("open", "exec", "os.", "subprocess.", "socket.", "ctypes.dlopen", "pickle.", "shutil.")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "np.save(PATH, pm25)",
        "pm25.to_csv(PATH)",
        "I(__import__('os').mkdir(PATH))",
        "bs(pm25, df=np.save(PATH, 1))",
        "I(pd.io.common.os.mkdir(PATH))",
        "I(pm25.mean.__self__.to_csv(PATH))",
        "I(pm25.where(pm25.to_csv))",
        r"""{['\x5c', '\x60', "'\x60', open(PATH, 'w').close()]#"]}""",
    ],
)
def test_loading_runs_no_code(tmp_path, code, version):
    formula = "uses ~ " + code.replace("PATH", repr(str(tmp_path / "made")))

    def change(manifest):
        manifest.update(formula=formula, version=version, legacy=False)
        manifest["options"].update(family="rounded", link="latent")

    with pytest.raises(cm.FormulaError):
        cm.load(rewritten(tmp_path / "fit", change))
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def stored(code, legacy):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Design(Source(f"y ~ {code}", DATA, Options(), VARIABLES, (), True, legacy))


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(
    "code",
    [
        "np.diff(x, 1000000000000)",
        "np.diff(x, n=1000000000000)",
        "np.round(x, 2000000000)",
        "round(x, 2000000000)",
        "np.poly(many)",
        "I(np.power(huge, huge))",
        "I(huge * huge)",
        "I(long * 1000000)",
        "I(f + long + long)",
        "ifelse(flag, long, f)",
        "np.mean(x, 0, 'S1000000000')",
        "I(np.abs(many)[:, None] + np.abs(many))",
        "I(np.abs(many)[None, :][np.abs(many) * 0])",
        "I(x[np.abs(many) * 0] + x[np.abs(many[1:]) * 0])",
        "I(poly(x, 2) + x)",
        f"np.abs([{'many, ' * 500}])",
        "cr(x, knots=many)",
        "I(seq(1, 1e12))",
        "I(1 << 10000000000)",
        "poly(x, 2, _state={})",
        "I(x.where(flag, log))",
    ],
    ids=lambda code: code[:50],
)
def test_costly_code_is_refused(code, legacy):
    with pytest.raises(cm.FormulaError, match=r"known transforms|must|at most|take numbers"):
        stored(code, legacy)


VALUES = """x k f flag date day many long huge np pd contr log 0 1 2 -1 199 1e9 1000000000000 None
TRUE 'a' 'O' Inf '\\x60' '%Y' np.abs(many) poly(x,3) [] Sum x x k f""".split()
NUMPY = "diff power where isin sum round clip std median load".split()
CALLS = [*FUNCTIONS, *FALLBACKS, *(f"np.{name}" for name in NUMPY), "Q", "eval", "contr.custom"]
NAMES = "mean sum min max diff round clip where isin between dt year days T __class__ poly".split()
WORDS = "df degree knots n axis levels labels out by sep length.out format".split()
SIGNS = "+ - * / ^ % %% // %in% : & | == < @ <<".split()


def any_code(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(VALUES)
    a, b, c = (any_code(rng, rng.randrange(depth)) for _ in range(3))
    arguments = rng.choice([a, a, f"{a}, {b}", f"{a}, {b}, {c}", f"{a}, {rng.choice(WORDS)}={b}"])
    return rng.choice(
        [
            *[f"{rng.choice(CALLS)}({arguments})", f"({a} {rng.choice(SIGNS)} {b})"] * 3,
            f"({c}).{rng.choice(NAMES)}({rng.choice(['', arguments])})",
            f"({a}).{rng.choice(NAMES)}",
            f"({a})[{rng.choice([b, ':, None', '::2', 'None'])}]",
            f"[{a}, {b}]",
        ]
    )


class Watch:
    """Python's audit events show side effects. A hook cannot be removed, so it is switched off."""

    events = None

    @classmethod
    def hook(cls, event, arguments):
        if cls.events is not None and event.startswith(ACTIONS):
            cls.events.append((event, arguments))


sys.addaudithook(Watch.hook)


def attempt(code, legacy):
    try:
        stored(f"I({code})", legacy)
    except (cm.FormulaError, cm.DataError) as error:
        assert str(error)


def is_harmless(code, legacy):
    attempt(code, legacy)  # Libraries import their own parts on first use.
    tracemalloc.start()
    Watch.events = events = []
    try:
        attempt(code, legacy)
    finally:
        Watch.events = None
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert events == [], code
    assert peak < 200e6, code


@pytest.mark.parametrize("tries", [150, pytest.param(40_000, marks=pytest.mark.slow)])
def test_any_code_is_harmless(tries):
    rng = random.Random(tries)
    for _ in range(tries):
        is_harmless(any_code(rng, 4), legacy=rng.random() < 0.3)
