"""The two usual ways to limit a library's threads: OMP_NUM_THREADS and threadpoolctl."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def requested_threads(environment: Mapping[str, str]) -> float:
    """The first number in OMP_NUM_THREADS; inf if there is none, or it is not positive."""
    first = environment.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() and int(first) > 0 else math.inf


def join_threadpoolctl(get_limit: Callable[[], int], set_limit: Callable[[int], None]) -> None:
    """Let threadpoolctl control our threads, now or when the program imports it.

    We never import it ourselves, since that sets KMP_DUPLICATE_LIB_OK for the whole process.
    """

    def register(threadpoolctl: Any) -> None:
        if not hasattr(threadpoolctl, "register"):  # before version 3.2
            return

        class Controller(threadpoolctl.LibController):  # type: ignore[misc]
            user_api = "openmp"  # so that a limit on OpenMP, the usual one for loops, applies
            internal_api = "gtrs"
            filename_prefixes = ("threads.",)
            check_symbols = ("gtrs_thread_limit",)

            def get_num_threads(self) -> int:
                return get_limit()

            def set_num_threads(self, num_threads: int) -> None:
                set_limit(num_threads)

            def get_version(self) -> None:
                return None

        threadpoolctl.register(Controller)

    if sys.modules.get("threadpoolctl") is not None:
        register(__import__("threadpoolctl"))  # which waits if another thread is importing it
    else:
        sys.meta_path.insert(0, _AfterImport("threadpoolctl", register))


class _AfterImport:
    """A finder that leaves one module's import to the others, and then calls `action` on it."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self.name, self.action = name, action

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != self.name:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                loader: Any = _LoaderWithAction(spec.loader, self.action)
                spec.loader = loader
                return spec
        return None


class _LoaderWithAction:
    def __init__(self, loader: Any, action: Callable[[ModuleType], None]) -> None:
        self.loader, self.action = loader, action

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "loader"), name)

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        self.action(module)
