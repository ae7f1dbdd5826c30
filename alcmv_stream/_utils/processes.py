"""Child processes, background threads, scheduling priority and progress bars, on every system.

On Windows `Popen.terminate` kills at once, which damages a recording. The polite request there is Ctrl-Break, and it
can be aimed only at a process group, so each child is started in a group of its own.
"""

import ctypes
import os
import platform
import signal
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from alcmv_stream.errors import printable

_STOP_TIMEOUT = 10.0  # seconds
# Windows' priority classes
_ABOVE_NORMAL = 0x8000
_NORMAL = 0x20
_INTERACTIVE = 0x21  # macOS's highest quality of service
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # Linux's numbers for that call
_SLICE = 600_000  # ns; from Linux 6.12 on, a thread with a shorter slice than the running one's goes first


def python_module_command(module: str) -> list[str]:
    """The command that runs a module. `-P` keeps the working folder, with the user's own files, off the path."""
    return [sys.executable, "-P", "-m", module]


def start_child(command: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
    """`subprocess.Popen`, for a child that `stop_child` will stop. On Windows the user's Ctrl-C does not reach it."""
    if sys.platform == "win32":
        options["creationflags"] = options.get("creationflags", 0) | subprocess.CREATE_NEW_PROCESS_GROUP
    return subprocess.Popen(command, **options)


def stop_child(child: "subprocess.Popen[Any]", timeout: float = _STOP_TIMEOUT) -> int:
    """Ask a child from `start_child` to end, and kill it if it has not after `timeout` seconds. Gives its status."""
    try:
        # Without a console, as under pythonw, Windows cannot deliver the request.
        with suppress(subprocess.TimeoutExpired, OSError):
            if sys.platform == "win32":
                child.send_signal(signal.CTRL_BREAK_EVENT)
            else:
                child.terminate()
            child.wait(timeout)
    finally:
        child.kill()  # does nothing to a child that has ended
    return child.wait()


@contextmanager
def child_process(command: Sequence[str], **options: Any) -> Iterator["subprocess.Popen[Any]"]:
    """A child process that is ended, politely, with the block."""
    with start_child(command, **options) as child:
        try:
            yield child
        finally:
            stop_child(child)


@contextmanager
def background_thread(name: str, work: Callable[[threading.Event], None]) -> Iterator[None]:
    """Run `work(done)` in a thread. Leaving the block sets `done`, and waits for the work to end."""
    done = threading.Event()
    thread = threading.Thread(target=work, args=(done,), name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def progress_bar(what: str, total: float, unit: str) -> Any:
    """A bar that shows only once the work has lasted, and is sparing where stderr is a log."""
    from tqdm import tqdm

    terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        total=total,
        desc=printable(what),
        bar_format="{desc}: {percentage:3.0f} % |{bar:24}| {n:.0f} of {total:.0f} " + unit + ", {remaining} left",
        delay=0.5,
        mininterval=0.1 if terminal else 2,
        ascii=not terminal or None,
        leave=False,
    )


def raise_priority() -> None:
    """Ask the system to run this thread soon after a sample wakes it, also while a game keeps every core busy.

    This needs no special rights, and a refusal is ignored.
    """
    with suppress(OSError, AttributeError):
        if sys.platform == "win32":
            kernel = ctypes.WinDLL("kernel32")
            this_process = ctypes.c_void_p(-1)
            if kernel.GetPriorityClass(this_process) == _NORMAL:  # any other is the user's choice
                kernel.SetPriorityClass(this_process, _ABOVE_NORMAL)
        elif sys.platform == "darwin":
            ctypes.CDLL(None).pthread_set_qos_class_self_np(_INTERACTIVE, 0)
        elif sys.platform == "linux" and platform.machine() in _SCHED_SETATTR and sys.maxsize > 2**32:
            for thread in Path("/proc/self/task").iterdir():  # liblsl's and ZeroMQ's too; later ones inherit it
                _shorten_slice(int(thread.name))


if sys.platform == "linux":

    def _shorten_slice(thread: int) -> None:
        """Give a thread a short scheduling slice. Its share of the processor stays the same."""
        with suppress(OSError):  # it has ended
            if os.sched_getscheduler(thread) == os.SCHED_OTHER:
                nice = os.getpriority(os.PRIO_PROCESS, thread)
                attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, nice, 0, _SLICE, 0, 0)
                number = ctypes.c_long(_SCHED_SETATTR[platform.machine()])
                ctypes.CDLL(None).syscall(number, ctypes.c_long(thread), attributes, ctypes.c_long(0))
