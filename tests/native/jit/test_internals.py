import tomllib
from pathlib import Path

import pytest
from numba.core import codegen, compiler, compiler_lock
from packaging.requirements import Requirement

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


def dependencies():
    text = (Path(__file__).parents[3] / "pyproject.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)["project"]["dependencies"]


def test_the_supported_versions_are_those_that_pip_installs():
    assert internals.SUPPORTED in dependencies()


@pytest.mark.parametrize(
    ("system", "machine", "allowed"),
    [
        ("darwin", "x86_64", ["0.62.1"]),
        ("darwin", "arm64", ["0.62.1", "0.63.0"]),
        ("linux", "x86_64", ["0.62.1", "0.63.0"]),
    ],
)
def test_only_intel_macs_are_held_to_the_last_numba_with_their_wheel(system, machine, allowed):
    versions = ["0.62.1", "0.63.0"]
    platform = {"sys_platform": system, "platform_machine": machine}
    for own in map(Requirement, dependencies()):
        if own.name == "numba" and (not own.marker or own.marker.evaluate(platform)):
            versions = list(own.specifier.filter(versions))
    assert versions == allowed
