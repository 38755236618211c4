"""Prints what an extra requires, so that pip can install that without compiling gtrs again."""

import sys
import tomllib
from pathlib import Path

PYPROJECT = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())


def required_by(extra):
    for requirement in PYPROJECT["project"]["optional-dependencies"][extra]:
        if requirement.startswith("gtrs["):
            for included in requirement.removeprefix("gtrs[").removesuffix("]").split(","):
                yield from required_by(included)
        else:
            yield requirement


print(*required_by(sys.argv[1]), sep="\n")
