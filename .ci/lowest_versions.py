"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

_REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)(?:[^;]*>=\s*(?P<lowest>[\w.]+))?")


def constraints(project: dict) -> list[str]:
    """For every extra too. A requirement that only caps a version needs a bound elsewhere."""
    extras = project["optional-dependencies"].values()
    requirements = [*project["dependencies"], *(each for extra in extras for each in extra)]
    pins = []
    names = set()
    bounded = {project["name"]}
    for requirement in requirements:
        found = _REQUIREMENT.match(requirement)
        assert found, requirement
        names.add(found["name"])
        if found["lowest"]:
            _, separator, marker = requirement.partition(";")
            pins.append(f"{found['name']}=={found['lowest']}{separator}{marker}")
            bounded.add(found["name"])
    if unbounded := names - bounded:
        sys.exit(f"pyproject.toml has no lower bound for {', '.join(sorted(unbounded))}.")
    return pins


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print(*constraints(tomllib.loads(text)["project"]), sep="\n")
