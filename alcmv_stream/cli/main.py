"""The `alcmv-stream` command: choose a subcommand, run it, and turn signals and errors into an exit status."""

import _thread
import argparse
import errno
import io
import logging
import math
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from importlib import import_module
from typing import Any, Self

from alcmv_stream import __version__
from alcmv_stream.cli.options import spell_out_bands
from alcmv_stream.errors import InputError, ServiceError, did_you_mean, printable

_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")  # each system has only some
_CLEANUP_SECONDS = 2.0  # seconds of cleaning up that a repeated signal does not cut short
COMMANDS = {
    "demo": "find a simulated source, with no hardware",
    "streams": "list the LSL streams in reach, their channels and signal quality",
    "run": "the service: EEG in over LSL, sources out over ZeroMQ",
    "replay": "play a recording as an LSL stream",
    "listen": "print what a service publishes",
    "localize": "localize a recording, at full speed",
    "contrast": "find where band power differs between two kinds of event",
    "evoked": "find the sources of an average response",
    "feedback": "run a whole neurofeedback visit in the browser",
    "play": "play a motor-imagery game in the browser",
    "client": "copy the client for Unity, Godot or JavaScript into a game",
    "train": "fit a decoder to labelled recordings",
    "regions": "list the names of brain regions",
    "view": "show a running service in a browser",
    "keys": "make keys that encrypt messages and admit clients",
}
_COMMANDS_BY_MODULE = {
    "service": ("run", "demo", "replay"),
    "clients": ("listen", "view", "client", "keys"),
    "listings": ("streams", "regions"),
    "analysis": ("localize", "contrast", "evoked", "train"),
    "visits": ("feedback", "play"),
}
_MODULE_OF = {command: module for module, commands in _COMMANDS_BY_MODULE.items() for command in commands}


class InterruptHandler:
    """Within the block, Ctrl-C and other requests to stop raise KeyboardInterrupt in the main thread."""

    def __init__(self) -> None:
        self.happened = False
        self._raised_at = -math.inf
        self._previous_handlers: dict[int, Any] = {}
        self._hook = sys.unraisablehook

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in _STOP_SIGNALS:
                number = getattr(signal, name, None)
                under_nohup = name == "SIGHUP" and number and signal.getsignal(number) == signal.SIG_IGN
                if number and not under_nohup:
                    self._previous_handlers[number] = signal.signal(number, self._raise)
            sys.unraisablehook = self._on_unraisable
        return self

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook = self._hook
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_IGN if self.happened else handler)

    def _raise(self, *_: object) -> None:
        if time.monotonic() - self._raised_at > _CLEANUP_SECONDS:
            self.happened = True
            self._raised_at = time.monotonic()
            raise KeyboardInterrupt

    def _on_unraisable(self, unraisable: Any) -> None:
        """Python drops an exception raised in a destructor or a callback from C, so raise it again."""
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            self._hook(unraisable)
            return
        self._raised_at = -math.inf
        threading.Timer(0.01, _thread.interrupt_main).start()


def main(argv: Sequence[str] | None = None) -> int:
    _prepare_process()
    with InterruptHandler() as interruption:
        try:
            args = _parse(sys.argv[1:] if argv is None else list(argv))
            status: int = args.run(args)
            sys.stdout.flush()
        except BaseException as error:
            # Libraries wrap an interruption in errors of their own.
            if interruption.happened or isinstance(error, KeyboardInterrupt):
                return 0
            exit_status = _report_error(error)
            if exit_status is None:
                raise
            return exit_status
    return status


def parser_for(chosen: str | None) -> argparse.ArgumentParser:
    """Only the chosen command's module is loaded."""
    parser = argparse.ArgumentParser(
        prog="alcmv-stream",
        description="Live EEG source localization. To see it work: alcmv-stream demo",
        epilog="`alcmv-stream COMMAND --help` gives a command's flags.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"alcmv-stream {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=sentence, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"alcmv_stream.cli.{_MODULE_OF[name]}")
            getattr(module, f"add_{name}_arguments")(command)
            command.set_defaults(run=getattr(module, f"run_{name}"), parser=command)
    return parser


def _parse(argv: list[str]) -> argparse.Namespace:
    chosen = argv[0] if argv else None
    if chosen and chosen not in COMMANDS and not chosen.startswith("-"):
        hint = did_you_mean(chosen, COMMANDS) or f" The commands are {', '.join(COMMANDS)}."
        raise InputError(f"There is no command {chosen!r}.{hint}")
    parser = parser_for(chosen)
    if not argv:
        parser.print_help(sys.stderr)
        parser.exit(2)
    for i in reversed(range(1, len(argv))):  # argparse would take a value such as -38,-22,56 for a flag
        if argv[i - 1] in ("--region", "--labels") and re.match(r"-[\d.,]", argv[i]):
            argv[i - 1 : i + 1] = [f"{argv[i - 1]}={argv[i]}"]
    args, unknown = parser.parse_known_args(spell_out_bands(argv))
    if unknown:
        flags = [flag for action in args.parser._actions for flag in action.option_strings]
        hint = did_you_mean(unknown[0], flags) or f" See `alcmv-stream {chosen} --help`."
        raise InputError(f"`{chosen}` does not take {unknown[0]!r}.{hint}")
    return args


def _report_error(error: BaseException) -> int | None:
    """Log an error that the user can fix, and return the exit status. None means that it is a bug."""
    log = logging.getLogger("alcmv_stream")
    if isinstance(error, InputError | ServiceError):
        log.error("%s", error)
        return 2 if isinstance(error, InputError) else 1
    if isinstance(error, MemoryError):
        log.error("The computer ran out of memory. Close other programs, or use a coarser --grid.")
        return 1
    if not isinstance(error, OSError):
        return None
    # The reader of stdout has closed it, as `| head` does. Windows reports that as EINVAL.
    reader_closed = error.errno == errno.EPIPE or (
        os.name == "nt" and error.errno == errno.EINVAL and not error.filename
    )
    try:
        sys.stdout.flush()
    except OSError:  # it would fail once more at exit
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if not reader_closed:
        full = error.errno in (errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC))
        log.error("%s", f"The disk is full ({error}). Free some space and try again." if full else error)
    return 0 if reader_closed else 1


class _ConsoleHandler(logging.Handler):
    """Plain lines on whatever stderr is at the time. Names in them cannot drive the terminal."""

    def emit(self, record: logging.LogRecord) -> None:
        kind = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError, ValueError):  # a closed or full log is no reason to stop
            text = "\n".join(map(printable, self.format(record).split("\n")))
            bars = sys.modules.get("tqdm")
            with bars.tqdm.external_write_mode(sys.stderr) if bars else nullcontext():
                print(kind + text, file=sys.stderr, flush=True)


def _prepare_process() -> None:
    # Set before NumPy loads, or BLAS starts a thread per core that spins against the user's game.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe cannot encode every name
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("alcmv_stream")
    log.setLevel(logging.INFO)
    if not any(isinstance(handler, _ConsoleHandler) for handler in log.handlers):
        log.addHandler(_ConsoleHandler())
