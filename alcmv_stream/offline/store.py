"""Where a result in Python keeps what grows with the recording: in a nameless file, read back when it is asked for.

The maps alone take 6 MB for each minute of EEG, and rounding them would make a saved result differ from the
command's. The file lies in the cache folder, since temporary folders may be in RAM, and goes with its result.
"""

import mmap
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple
from typing import IO, Any, Self

import msgpack
import numpy as np

from alcmv_stream._utils.storage import cache_folder
from alcmv_stream.inverse.updates import UpdateBatch
from alcmv_stream.io.stream import Marker
from alcmv_stream.io.writers.base import LocalizationJob, ResultStep
from alcmv_stream.io.writers.signals import RegionRows
from alcmv_stream.results import Connectivity, Decision, Feedback, RegionSignal, Trigger, Update

_ARRAY_CODE = 1  # msgpack's extension type for a NumPy array
_TEXT_ERRORS = "surrogatepass"  # a label may be any str


class RecordStore:
    """Numbered records of plain values and arrays, which come back exactly. A full disk leaves them in memory."""

    def __init__(self) -> None:
        self._records: list[slice | bytes] = []  # its place in the file, or the record itself
        self._file: IO[bytes] | None = None
        with suppress(OSError):
            self._file = tempfile.TemporaryFile(buffering=0, dir=cache_folder())  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def add(self, record: Any) -> int:
        """Keep a record, and give its number."""
        data = msgpack.packb(record, default=_encode_numpy, unicode_errors=_TEXT_ERRORS)
        self._records.append(self._write(data) or data)
        return len(self._records) - 1

    def __getitem__(self, number: int) -> Any:
        return msgpack.unpackb(self._read(number), ext_hook=_decode_array, unicode_errors=_TEXT_ERRORS)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # records never change

    def __getstate__(self) -> dict[str, Any]:
        """Another process, such as the parent of joblib's workers, cannot open the file."""
        return {"_records": [self._read(number) for number in range(len(self._records))], "_file": None}

    def _write(self, data: bytes) -> slice | None:
        if self._file:
            with suppress(OSError):
                start = self._file.tell()
                if self._file.write(data) == len(data):
                    return slice(start, start + len(data))
        return None

    def _read(self, number: int) -> bytes:
        record = self._records[number]
        if isinstance(record, bytes):
            return record
        assert self._file is not None
        # A mapping has no file position, which threads and forked processes would share.
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
            return mapped[record]


def _encode_numpy(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return msgpack.ExtType(_ARRAY_CODE, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))


def _decode_array(code: int, data: bytes) -> Any:
    dtype, shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, dtype).reshape(shape)


class StoredSteps:
    """The steps of a recording without their maps. It can be iterated any number of times."""

    def __init__(self, store: RecordStore, job: LocalizationJob) -> None:
        self._store = store
        self._job = job
        self._numbers: list[int] = []

    def add(self, step: ResultStep) -> None:
        batch = step.batch
        verdicts = [(index, *_pack_verdicts(update)) for index, update in enumerate(batch.built_updates)]
        verdicts = [row for row in verdicts if any(row[1:])]
        record = batch.times, batch.source_rows, step.markers, step.status, step.regions, verdicts
        self._numbers.append(self._store.add(record))

    def __iter__(self) -> Iterator[ResultStep]:
        for number in self._numbers:
            times, source_rows, markers, status, regions, verdicts = self._store[number]
            batch = UpdateBatch(times, source_rows, self._job.head.regions, {}, [])
            if regions:
                self._restore_regions(batch.updates(), RegionRows(*regions))
            for index, *packed in verdicts:
                self._restore_verdicts(batch.updates(index + 1)[index], *packed)
            yield ResultStep(batch, [(index, Marker(*marker)) for index, marker in markers], status)

    def _restore_regions(self, updates: list[Update], rows: RegionRows) -> None:
        for row, index in enumerate(rows.update.tolist()):
            rhythm = (column[row].tolist() for column in (rows.envelope_nam, rows.phase_deg, rows.phase_sd_deg))
            fields = self._job.region_names, rows.power[row].tolist(), rows.moment_nam[row], *rhythm
            updates[index].regions = list(map(RegionSignal, *fields))

    def _restore_verdicts(self, update: Update, feedback: Any, decision: Any, trigger: Any, coupling: Any) -> None:
        update.feedback = feedback and Feedback(*feedback)
        update.decision = decision and Decision(*decision)
        update.trigger = trigger and Trigger(*trigger)
        update.connectivity = coupling and Connectivity(coupling[0], self._job.region_names, coupling[1])


def _pack_verdicts(update: Update) -> list[Any]:
    """An update's feedback, decision, trigger and connectivity, each as a tuple or None."""
    packed = [verdict and astuple(verdict) for verdict in (update.feedback, update.decision, update.trigger)]
    connectivity = update.connectivity
    return [*packed, connectivity and (connectivity.t, connectivity.coupling)]
