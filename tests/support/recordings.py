"""Small made-up recordings in other programs' formats, and reading them back."""

import struct

import numpy as np

from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.settings import Settings
from tests.support.data import CAP_24

CAP_8 = CAP_24[:8]


def microvolts(n, k=8, seed=0):
    """Noise of EEG's size, in steps of 0.1, which every format can hold exactly."""
    return np.random.default_rng(seed).integers(-200, 200, (n, k)) / 10


def load(path, **settings):
    """The open recording, all its samples, their times, and the gaps between them."""
    recording = open_recording(path, Settings(**settings))
    chunks = list(recording.chunks())
    samples, times = (np.concatenate([chunk[i] for chunk in chunks]) for i in (0, 1))
    assert len(samples) == len(times) == recording.n_samples
    return recording, samples, times, [chunk.gap for chunk in chunks if chunk.gap]


def write_edf(path, values, sfreq=100, labels=CAP_8, events=(), record=1.0, more=()):
    """EDF+ or, by its ending, BDF+. `events` are (onset, duration, label); `more` are (label, rate, values)."""
    import edfio

    File, Signal = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    columns = [*((label, sfreq, column) for label, column in zip(labels, values.T, strict=True)), *more]
    scale = {"physical_dimension": "uV", "physical_range": (-3000, 3000), "digital_range": (-30000, 30000)}
    signals = [Signal(column, rate, label=label, **scale) for label, rate, column in columns]
    notes = [edfio.EdfAnnotation(*event) for event in events]
    File(signals, annotations=notes, data_record_duration=record).write(path)
    return path


def write_gdf(path, values, version, kind=3, events=(), extra=0):
    """100 Hz in records of 10 samples. `events` are (sample, code, length); `extra` blocks follow the header."""
    k, old = values.shape[1], version < 1.9
    top = bytearray(256)
    top[:8] = f"GDF {version:.2f}".encode()
    struct.pack_into("<q", top, 184, 256 * (k + 1) if old else k + 1 + extra)
    struct.pack_into("<qIII", top, 236, len(values) // 10, 1, 10, k)
    if version >= 2.21:
        struct.pack_into("<d", top, 244, 0.1)
    fields = [
        bytes(80),
        *([b"uV      "] if old else [bytes(6), struct.pack("<H", 4275)]),
        *(struct.pack("<d", limit) for limit in (-100, 300)),
        *(struct.pack("<q" if old else "<d", limit) for limit in (-2000, 2000)),
        bytes(80),
        *(struct.pack("<I", n) for n in (10, kind)),
        bytes(32),
    ]
    header = b"".join([*(label.encode().ljust(16) for label in CAP_8), *(field * k for field in fields)])
    digital = np.rint((values - 100) * 10).astype({3: "<i2", 5: "<i4", 16: "<f4", 17: "<f8"}[kind])
    n = len(events)
    counts = (100).to_bytes(3, "little") + struct.pack("<I", n)
    table = b"\3" + (counts if version < 1.94 else n.to_bytes(3, "little") + struct.pack("<f", 100))
    at, codes, lengths = np.array(events, int).reshape(-1, 3).T
    table += struct.pack(f"<{n}I{n}H{n}H{n}I", *(at + 1), *codes, *[0] * n, *lengths)
    body = digital.reshape(-1, 10, k).transpose(0, 2, 1).tobytes()
    path.write_bytes(bytes(top) + header + bytes(256 * extra) + body + table)
    return path


def write_xdf(path, *streams):
    """Each stream is (header XML, stamps, rows); a row is float32 values, or one string."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    def row(stamp, values):
        text = isinstance(values, str) and values.encode()
        body = struct.pack("<BB", 1, len(text)) + text if text else np.asarray(values, "<f4").tobytes()
        return struct.pack("<Bd", 8, stamp) + body

    parts = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for number, (xml, stamps, rows) in enumerate(streams, 1):
        parts.append(chunk(2, struct.pack("<I", number) + xml.encode()))
        for i in range(0, len(stamps), 100):
            block = list(map(row, stamps[i : i + 100], rows[i : i + 100]))
            parts.append(chunk(3, struct.pack("<IBB", number, 1, len(block)) + b"".join(block)))
    path.write_bytes(b"".join(parts))
    return path
