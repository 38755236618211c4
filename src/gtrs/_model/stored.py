"""The versioned envelope of pickled problems and results.

A pickle holds defining data alone: numbers, strings, NumPy arrays and the caller's operators.
To change what it holds, raise FORMAT and migrate every earlier one. Format 1 held a quadratic
as a single term, and a result without `eq_multipliers`. Format 2 held no precision with a matrix,
and a result without `route` and `other_x`.
"""

import copyreg
import pkgutil
from enum import EnumType
from typing import Any

FORMAT = 3


class PublicClass(type):
    """The type of a class that pickles as ``gtrs.Name``, wherever its source lies.

    Setting ``__module__`` would do that too, but `inspect` finds a class's source by it.
    """


class PublicEnum(PublicClass, EnumType):
    """The same for an enumeration."""


def _by_public_name(cls: type) -> Any:
    if not cls.__module__.startswith("gtrs."):  # a caller's subclass pickles as usual
        return cls.__qualname__
    return pkgutil.resolve_name, (f"gtrs:{cls.__name__}",)


copyreg.pickle(PublicClass, _by_public_name)
copyreg.pickle(PublicEnum, _by_public_name)


def write_state(data: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, **data}


def read_state(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"this pickle has format {state['format']}, and this version of gtrs reads up to "
            f"{FORMAT}. Upgrade gtrs."
        )
    return {name: value for name, value in state.items() if name != "format"}
