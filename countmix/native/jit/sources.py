"""A digest of the source files that a module's kernels can reach."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterator, Mapping
from importlib.util import resolve_name
from pathlib import Path


class Sources:
    """A package's files as they are now, so that a later upgrade cannot mislabel running code."""

    def __init__(self, package: Path) -> None:
        self._texts: dict[str, bytes] = {}
        self._packages: dict[str, str] = {}
        self._imports: dict[str, set[str]] = {}
        for path in filter(Path.is_file, package.rglob("*.py")):
            parent = ".".join(path.parent.relative_to(package.parent).parts)
            module = parent if path.stem == "__init__" else f"{parent}.{path.stem}"
            self._texts[module] = path.read_bytes()
            self._packages[module] = parent

    def __contains__(self, module: str) -> bool:
        return module in self._texts

    def digest(self, *modules: str) -> str:
        """Changes with these modules, or any in the package that they import, however indirectly."""
        reached, waiting = set(), set(modules)
        while waiting:
            module = waiting.pop()
            reached.add(module)
            waiting |= self._imported_by(module) - reached
        digest = hashlib.sha256()
        for module in sorted(reached):
            digest.update(module.encode() + hashlib.sha256(self._texts[module]).digest())
        return digest.hexdigest()

    def _imported_by(self, module: str) -> set[str]:
        if module not in self._imports:
            names = _global_imports(self._texts[module], self._packages[module], self._texts)
            self._imports[module] = {name for name in names if name in self}
        return self._imports[module]


def _global_imports(text: bytes, package: str, modules: Mapping[str, bytes]) -> Iterator[str]:
    for statement in ast.parse(text).body:
        if isinstance(statement, ast.FunctionDef):  # Kernels see only a module's globals.
            continue
        for node in ast.walk(statement):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                origin = resolve_name("." * node.level + (node.module or ""), package)
                for alias in node.names:
                    submodule = f"{origin}.{alias.name}"
                    yield submodule if submodule in modules else origin
