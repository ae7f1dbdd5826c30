"""What a result file is made from, and what a format has to provide."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from alcmv_stream.acquire.stream import Marker
from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.publish.files.rows import Rows, rows_of
from alcmv_stream.publish.files.summary import Summary
from alcmv_stream.settings.model import Settings


@dataclass
class Step:
    """A short piece of the recording."""

    sheet: Sheet
    markers: Sequence[tuple[int, Marker]]  # each with the number of the sheet's updates that come before it
    status: dict[str, Any] | None  # the `status` message at its end, if that has news and a format wants it

    @functools.cached_property
    def rows(self) -> Rows:
        return rows_of(self.sheet)


@dataclass(frozen=True)
class Job:
    """One recording on its way through the engine. `summary` is complete when the last step is done."""

    name: str
    engine: Pipeline
    meta: dict[str, Any]  # the `meta` message
    markers: Sequence[Marker]
    left_out: dict[str, str]  # the file's other channels, and why
    summary: Summary


Sink = Callable[[Step], object]


def _just(out: Path, settings: Settings) -> list[Path]:
    return [out]


@dataclass(frozen=True)
class Format:
    """One kind of result.

    `plan` names the files that an --out becomes, or refuses it, before any work is done. `write` is
    given a draft of each, takes the steps inside its block, and completes the drafts on leaving it.
    """

    endings: tuple[str, ...]
    write: Callable[[Sequence[Path], Job], AbstractContextManager[Sink]]
    plan: Callable[[Path, Settings], list[Path]] = _just
    needs_maps: bool = False
    needs_events: bool = False  # a mean map for each type of event
    needs_status: bool = False
