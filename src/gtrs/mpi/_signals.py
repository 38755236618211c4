"""Holds back what signal handlers raise, and leaves handlers that C code installed in place."""

from __future__ import annotations

import ctypes
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from types import FrameType

Handler = Callable[[int, FrameType | None], object]

SIGACTION_BYTES = 512  # room for any system's struct sigaction; glibc's takes 152


def hold_back_signals(report: Callable[[BaseException], object], cleanup: ExitStack) -> None:
    """Until `cleanup` closes, what a Python handler raises goes to `report`."""
    if threading.current_thread() is not threading.main_thread():
        return
    for number in signal.valid_signals():
        if callable(handler := signal.getsignal(number)):
            cleanup.callback(_set_python_handler, number, handler)
            _set_python_handler(number, _reporting(handler, report))


def _reporting(handler: Handler, report: Callable[[BaseException], object]) -> Handler:
    def handle(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            report(error)

    return handle


def _set_python_handler(number: int, handler: Handler) -> None:
    """`signal.signal`, without its second effect of replacing the system's handler and flags.

    A library such as faulthandler or PETSc may have put its own there, unknown to Python.
    """
    if sys.platform == "win32":
        address = ctypes.c_void_p
        get = ctypes.PYFUNCTYPE(address, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        put = ctypes.PYFUNCTYPE(address, ctypes.c_int, address)(("PyOS_setsig", ctypes.pythonapi))
        installed = get(number)
        signal.signal(number, handler)
        put(number, installed)
    else:
        action = ctypes.create_string_buffer(SIGACTION_BYTES)
        is_saved = _LIBC.sigaction(number, None, action) == 0
        signal.signal(number, handler)
        if is_saved:
            _LIBC.sigaction(number, action, None)


if sys.platform != "win32":
    _LIBC = ctypes.CDLL(None)
