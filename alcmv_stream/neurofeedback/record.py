"""Reading the record of a visit, whole or cut short."""

import json
import logging
import os
import threading
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from alcmv_stream._utils.text import read_lines
from alcmv_stream.errors import InputError
from alcmv_stream.results import Feedback
from alcmv_stream.settings import FeedbackProtocol, Region, Settings

# JOINED visit.journal
# Writing a visit's record as it happens. `docs/feedback.md` describes the files.


log = logging.getLogger(__name__)

VERSION = 1
EEG_FILE = "eeg.xdf"
EVENTS_FILE = "visit.jsonl"
FEEDBACK_FILE = "feedback.csv"
COLUMNS = ("t", "phase", "block", "value", "threshold", "reward", "withheld", "own_value", "version")
_INTERVAL = 0.25  # seconds between writes


def make_visit_folder(person: Path, now: datetime) -> Path:
    """Named for the time, and never one that exists."""
    for n in count(1):
        folder = person / (f"{now:%Y-%m-%d_%H%M%S}" + (f"_{n}" if n > 1 else ""))
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder} cannot be made: {error.strerror}. Choose another --folder.") from error
        break
    return folder


class RecordWriter:
    """Calls only queue; a thread writes whole lines. If the disk fails, `warning` says so and the visit goes on."""

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self.folder = folder
        self.warning: str | None = None
        self._events = deque[str]()
        self._rows = deque([",".join(COLUMNS)])
        self._files = [(folder / name).open("xb", buffering=0) for name in (EVENTS_FILE, FEEDBACK_FILE)]
        self._writing = threading.Lock()
        self._closing = threading.Event()
        self.event("visit", v=VERSION, **header)
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def event(self, kind: str, **fields: Any) -> None:
        self._events.append(json.dumps({"kind": kind} | _rounded(fields)))

    def row(self, t: float, phase: str, block: int, given: Feedback, withheld: str, own: float) -> None:
        verdict = f"{given.value:.6g},{given.threshold:.6g},{given.reward:d}"
        self._rows.append(f"{t:.4f},{phase},{block or ''},{verdict},{withheld},{own:.6g},{VERSION}")

    def flush(self) -> None:
        with self._writing:
            for file, queue in zip(self._files, (self._events, self._rows), strict=True):
                rest = memoryview("".join(queue.popleft() + "\n" for _ in range(len(queue))).encode())
                if self.warning or not rest:
                    continue
                try:
                    while rest:
                        rest = rest[file.write(rest) :]
                except OSError as error:
                    self.warning = (
                        f"The visit's record in {self.folder} has stopped: {error.strerror}. What was written is "
                        "kept. Stop the visit, and free some space."
                    )
                    log.error("%s", self.warning)
                with suppress(OSError):
                    os.fsync(file.fileno())

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self.flush()
        for file in self._files:
            file.close()

    def _work(self) -> None:
        while not self._closing.wait(_INTERVAL):
            self.flush()


def _rounded(fields: dict[str, Any]) -> dict[str, Any]:
    """Times to 0.1 ms, and the other measurements to six digits."""
    return {
        name: (round(value, 4) if name in ("t", "clock") else float(f"{value:.6g}"))
        if isinstance(value, float)
        else _rounded(value)
        if name == "withheld"
        else value
        for name, value in fields.items()
    }


# JOINED visit.record
# Reading the record of a visit, whole or cut short.


class _Line(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class VisitHeader(_Line):
    person: str
    started: datetime
    protocol: str  # the name of its settings file
    software: str
    demo: bool
    settings: Settings


class AttachedStream(_Line):
    t: float
    stream: str
    manufacturer: str
    sfreq: float
    channels: list[str]
    step: float  # seconds between updates
    space: str
    region_mm: list[tuple[float, float, float]]


class VisitSpan(_Line):
    t: float  # of its end
    phase: str
    block: int
    seconds: float
    rewarded: float  # seconds
    withheld: dict[str, float]  # seconds, by reason
    given: float  # the value that was fed back
    threshold: float
    muscle_uv: float
    eyes_uv: float
    value: float | None = None  # the person's own; these three need half of the span to be clean
    region_db: float | None = None
    elsewhere_db: float | None = None


class DeliveryReceipt(_Line):
    """What the trainee's page delivered since its last receipt. Lengths are in seconds."""

    t: float
    block: int
    look: str
    seen: float
    heard: float
    rewarded: float
    chimes: int
    delay_ms: float | None = None


class VisitEvent(_Line):
    """A cue, a note by the practitioner, or a warning."""

    t: float
    kind: str
    text: str
    by: str = ""  # of a cue: the timetable, one of the practitioner's commands, or an event
    block: int = 0


@dataclass(frozen=True)
class VisitRecord:
    folder: Path
    header: VisitHeader
    attachments: list[AttachedStream]
    spans: list[VisitSpan]
    receipts: list[DeliveryReceipt]
    remarks: list[VisitEvent]

    @property
    def protocol(self) -> FeedbackProtocol:
        assert self.header.settings.feedback is not None
        return self.header.settings.feedback

    @property
    def region(self) -> Region:
        return self.protocol.followed(self.header.settings.regions)

    @property
    def ending(self) -> str | None:
        """Who or what ended the visit. None after a crash."""
        return next((each.by for each in self.remarks if (each.kind, each.text) == ("cue", "visit/end")), None)


_KINDS: dict[str, type[_Line]] = {
    "visit": VisitHeader,
    "attached": AttachedStream,
    "span": VisitSpan,
    "receipt": DeliveryReceipt,
}
_KINDS |= dict.fromkeys(("cue", "note", "warning"), VisitEvent)


def read_record(folder: Path) -> VisitRecord:
    """A last line that a crash has torn is passed over, and so are lines of an unknown kind."""
    path = folder / EVENTS_FILE
    found = defaultdict[type, list[Any]](list)
    lines = [(n, line) for n, line in enumerate(read_lines(path), 1) if line.strip("\0 \r\n")]
    for n, line in lines:
        try:
            fields = json.loads(line)
            if fields["kind"] == "visit" and fields["v"] > VERSION:
                raise InputError(f"{path} was written by a newer alcmv-stream. Upgrade to read it.")
            if kind := _KINDS.get(fields["kind"]):
                found[kind].append(kind.model_validate(fields))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            if n != lines[-1][0]:
                raise InputError(f"Line {n} of {path} is damaged. Delete that line, or restore the file.") from error
    if not found[VisitHeader] or found[VisitHeader][0].settings.feedback is None:
        raise InputError(f"{path} does not begin as the record of a visit does. Restore the file.")
    return VisitRecord(
        folder,
        found[VisitHeader][0],
        found[AttachedStream],
        found[VisitSpan],
        found[DeliveryReceipt],
        found[VisitEvent],
    )
