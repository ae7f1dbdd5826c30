"""Ctrl-C, and every other polite request to stop, as one KeyboardInterrupt."""

import _thread
import math
import signal
import sys
import threading
import time
from typing import Any, Self

_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")  # each system has only some
_GRACE = 2.0  # seconds of cleaning up that a repeated signal does not cut short


class Interruption:
    """Within the block, these signals raise KeyboardInterrupt in the main thread."""

    def __init__(self) -> None:
        self.happened = False
        self._raised_at = -math.inf
        self._before: dict[int, Any] = {}
        self._hook = sys.unraisablehook

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in _NAMES:
                number = getattr(signal, name, None)
                under_nohup = name == "SIGHUP" and number and signal.getsignal(number) == signal.SIG_IGN
                if number and not under_nohup:
                    self._before[number] = signal.signal(number, self._raise)
            sys.unraisablehook = self._swallowed
        return self

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook = self._hook
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_IGN if self.happened else handler)

    def _raise(self, *_: object) -> None:
        if time.monotonic() - self._raised_at > _GRACE:
            self.happened, self._raised_at = True, time.monotonic()
            raise KeyboardInterrupt

    def _swallowed(self, unraisable: Any) -> None:
        """Python drops an exception raised in a destructor or a callback from C, so raise it again."""
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            self._hook(unraisable)
            return
        self._raised_at = -math.inf
        threading.Timer(0.01, _thread.interrupt_main).start()
