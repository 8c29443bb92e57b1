import tomllib
from pathlib import Path

import pytest
from numba.core import codegen, compiler, compiler_lock

from countmix.native.jit import internals


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (codegen.CPUCodeLibrary, "_optimize_final_module"),
        (compiler.Flags, "no_rewrites"),
        (compiler, "Flags"),
        (compiler_lock, "global_compiler_lock"),
    ],
)
def test_a_missing_internal_is_named_with_the_supported_versions(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with pytest.raises(ImportError, match=f"{name}, which numba .*{internals.SUPPORTED}"):
        internals.check_numba()


def test_a_name_that_numba_lacks_cannot_be_assigned():
    with pytest.raises(ImportError, match=r"Flags\.renamed"):
        internals.override(compiler.Flags(), renamed=True)


def test_the_supported_versions_are_those_that_pip_installs():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert internals.SUPPORTED in project["dependencies"]
