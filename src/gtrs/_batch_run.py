"""Runs a compiled Batch in chunks, has what it leaves solved one by one, and gathers a result."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from gtrs._model.result import MULTIPLIERS, STATUSES, BatchResult, Result, Status
from gtrs._validation.numbers import triangle_error
from gtrs._validation.stacks import Stacks
from gtrs_ext._dense.batch import Batch

CHUNK_SECONDS = 0.05  # between looks at Ctrl-C and the progress bar
FIRST_CHUNK_ENTRIES = 2**14  # entries per stack in the first chunk: milliseconds at worst
NUMBERS = ("fun", "lower_bound", "multiplier", "status", "message", "nit", "nmatvec")
VECTORS = ("x", "direction", "other_x", *MULTIPLIERS)


class BatchRun:
    """`solve_alone` takes a member's index, and may return None if its data overflows."""

    def __init__(
        self, batch: Batch, stacks: Stacks, solve_alone: Callable[[Any], Result | None]
    ) -> None:
        self.batch, self.stacks, self.solve_alone = batch, stacks, solve_alone
        self.done = 0
        self.route: tuple[str, ...] = ("dense",)
        self.alone: dict[int, Result | None] = {}

    def advance(self, count: int) -> None:
        batch, shape = self.batch, self.stacks.shape
        if triangle := batch.advance(count):
            member, matrix, upper = triangle
            index = ", ".join(str(i) for i in np.unravel_index(member, shape))
            error = triangle_error(f"A{matrix}", upper)
            raise ValueError(f"In problem [{index}], {error}") if shape else error
        for member in batch.left_over():
            self.alone[member] = self.solve_alone(np.unravel_index(member, shape))
        self.done = min(self.done + count, batch.size)

    def multiplier(self) -> float:
        """The median among the minima so far; or NaN."""
        alone = [r.multiplier for r in self.alone.values() if r is not None and r.success]
        found = sorted(filter(math.isfinite, self.batch.multipliers() + alone))
        return found[len(found) // 2] if found else math.nan

    def finish(self, progress: bool) -> None:
        """Solve in chunks, which grow until they last CHUNK_SECONDS."""
        size, count = self.batch.size, max(FIRST_CHUNK_ENTRIES // self.stacks.n**2, 1)
        with _progress_bar(size) if progress else contextlib.nullcontext() as bar:
            while self.done < size:
                start = time.perf_counter()
                self.advance(count)
                elapsed = max(time.perf_counter() - start, CHUNK_SECONDS / 4)
                count = math.ceil(count * CHUNK_SECONDS / elapsed)
                if bar is not None:
                    bar.update(self.done - bar.n)

    def result(self, has_rows: bool) -> BatchResult:
        size, shape, route = self.batch.size, self.stacks.shape, self.route
        flat: dict[str, Any] = self.batch.results(STATUSES)
        flat["nmatvec"], method = np.zeros(size, np.intp), "dense"
        for member, alone in self.alone.items():
            if alone is None:
                flat["status"][member] = Status.INVALID
                flat["message"][member] = "The data overflows double precision."
                continue
            if self.route == ("dense",) and "A0" not in self.stacks.views:
                route, method = alone.route, alone.method
            for name in NUMBERS:
                flat[name][member] = getattr(alone, name)
            for name in VECTORS:
                if (vector := getattr(alone, name)) is not None:
                    if flat.get(name) is None:
                        flat[name] = np.full((size, vector.view(float).size), np.nan)
                    flat[name][member] = vector.view(float)
        if not has_rows:
            flat["eq_multipliers"] = None
        for name, array in flat.items():
            if array is not None:
                array = array.view(complex) if self.stacks.is_complex and name in VECTORS else array
                flat[name] = array.reshape(shape + array.shape[1:])[()]
        others: dict[str, Any] = {"method": method, "history": None, "route": route}
        return cast(BatchResult, Result(**flat, **others))


def _progress_bar(total: int) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm(total=total, unit="problem")
