import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

from countmix.native.jit import cache, calls, entries
from countmix.native.jit.sources import Sources
from countmix.native.numerics.algebra import copy_scaled

PACKAGE = Path(cache.__file__).parents[2]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path / "countmix"


def compiles():
    """Whether a new process would compile a small kernel, which must work either way."""
    compiled, compile_it = [], entries._compile
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "_entry_points", {})
        patch.setattr(entries, "_compile", lambda *given: compiled.append(1) or compile_it(*given))
        out = np.zeros(3)
        calls.run(copy_scaled, out, 2.0, np.arange(3.0))
    assert out.tolist() == [0, 2, 4]
    return bool(compiled)


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda good: good[:-100], lambda good: good[:500] + b"junk" + good[504:]],
    ids=["empty", "truncated", "overwritten"],
)
def test_a_damaged_entry_is_compiled_again(folder, damage):
    assert compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles()
    assert not compiles()


def test_a_folder_that_cannot_be_made_means_no_cache(folder):
    folder.touch()
    assert compiles()
    assert compiles()


def test_the_default_folder_is_outside_the_package(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert not cache._folder().is_relative_to(PACKAGE)


def test_readers_never_see_part_of_a_write(folder):
    contents = [bytes([k]) * 200_000 for k in range(4)]

    def write_and_read(content):
        cache.write("entry", content)
        return cache.read("entry")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 10)) <= set(contents)
    assert len(list(folder.iterdir())) == 1


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    for time, name in enumerate(["used", "idle"]):
        cache.write(name, bytes(1000))
        os.utime(folder / f"{name}.kernel", (time, time))
    cache.read("used")
    cache.write("new", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"used", "new"}


def test_the_key_follows_what_changes_the_code(monkeypatch):
    keys = [cache.key(copy_scaled, int), cache.key(copy_scaled, float)]
    codegen = cache.registry.cpu_target.target_context.codegen()
    for owner, name, value in [
        (numba, "__version__", "0.1"),
        (cache.llvmlite, "__version__", "0.1"),
        (numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK),
        (numba.config, "CPU_NAME", "another"),
        (codegen, "_tm_features", "+another"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            keys.append(cache.key(copy_scaled, int))
    assert len(set(keys)) == len(keys)
    assert cache.key(compiles, int) is None


@pytest.mark.parametrize(
    ("edited", "changes"),
    [
        ("native/numerics/batch.py", True),
        ("native/jit/compiler.py", True),
        ("native/numerics/sparse.py", False),
    ],
)
def test_a_digest_follows_imports_and_not_the_path(tmp_path, edited, changes):
    clone = shutil.copytree(PACKAGE / "native", tmp_path / "countmix" / "native").parent
    with (clone / edited).open("a", encoding="utf-8") as file:
        file.write("EDITED = True\n")
    before, after = (
        Sources(root).digest("countmix.native.numerics.batch") for root in (PACKAGE, clone)
    )
    assert (before != after) == changes
