"""The versioned envelope of pickled problems and results.

A pickle holds defining data alone: numbers, strings, NumPy arrays and the caller's operators.
To change what it holds, raise FORMAT and migrate every earlier one. Format 1 held a quadratic
as a single term, and a result without `eq_multipliers`.
"""

from typing import Any

FORMAT = 2


def write_state(data: dict[str, Any]) -> dict[str, Any]:
    return {"format": FORMAT, **data}


def read_state(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"this pickle has format {state['format']}, and this version of gtrs reads up to "
            f"{FORMAT}. Upgrade gtrs."
        )
    return {name: value for name, value in state.items() if name != "format"}
