"""How often the montage check raises a false alarm on real EEG, and how often it finds a mix-up.

In the folder `scripts`: python -m validation.montage_check FOLDER...    for folders of PhysioNet recordings
"""

import functools
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from alcmv_stream import HeadModel, Settings
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.preprocessing.montage_check import MontageCheck
from alcmv_stream.results import Array
from pages import percent, table
from validation import CAP_24

_DISTANT_MM = 90.0  # between two leads that count as distant
_WATCHED_S = 12.0
_template = functools.cache(HeadModel.template)


def verdicts(volts: Array, sfreq: float, head: HeadModel) -> list[tuple[float, str | None]]:
    """The time and the warning, at each moment at which the warning can change."""
    check = MontageCheck(head, sfreq)
    start = 0
    found = []
    while start + check.until_verdict <= len(volts):
        stop = start + check.until_verdict
        check.process(volts[start:stop])
        found.append((stop / sfreq, check.warning))
        start = stop
    return found


def transposed(samples: Array, size: int) -> Array:
    """As a program sends them that lays each packet of `size` samples out channel by channel."""
    n_channels = samples.shape[1]
    return (
        samples[: len(samples) // size * size].reshape(-1, size, n_channels).transpose(0, 2, 1).reshape(-1, n_channels)
    )


def read_volts(path: Path, settings: Settings) -> tuple[Array, float, HeadModel]:
    opened = open_recording(path, settings)
    selection = select_channels(opened.header, settings)
    volts = VoltageScaler(opened.header, selection, settings)(np.vstack([chunk.samples for chunk in opened.chunks()]))
    return volts, selection.sfreq, _template(selection.names)


def mixups(volts: Array, head: HeadModel, rng: np.random.Generator) -> Iterator[tuple[str, Array, str]]:
    """The kind of each, the samples with it, and the words that name it."""
    n_channels = len(head.channels)
    places = head.electrodes_mm
    yield "Labels reversed", volts[:, ::-1], "reverse order"
    for shift in (1, -2):
        yield "Labels shifted by 1 or 2", np.roll(volts, shift, axis=1), f"shifted by {abs(shift)}"
    yield "Labels shuffled", volts[:, rng.permutation(n_channels)], ""
    far = np.argwhere(np.triu(np.linalg.norm(places[:, None] - places, axis=2) > _DISTANT_MM))
    for i, j in rng.choice(far, 4):
        order = np.arange(n_channels)
        order[[i, j]] = j, i
        yield "Two distant leads swapped", volts[:, order], f"{head.channels[i]} and {head.channels[j]} seem"
    for size in (2, 5, 10, 32):
        yield "Packets transposed", transposed(volts, size), "to be transposed"


def main(folders: list[str]) -> None:
    paths = sorted(path for folder in folders for path in Path(folder).glob("*.edf"))
    rng = np.random.default_rng(0)
    found = defaultdict(list)
    alarms = 0
    seconds = 0.0
    for path in paths:
        whole, sfreq, full = read_volts(path, Settings())
        for head in (_template(CAP_24), full):
            volts = whole[:, [full.channels.index(name) for name in head.channels]]
            # The first verdicts rest on the least signal, so the check is also started afresh every 10 s.
            starts = [volts[at : at + round(3 * sfreq)] for at in range(0, len(volts), round(10 * sfreq))]
            alarms += any(warning for part in (volts, *starts) for _, warning in verdicts(part, sfreq, head))
            seconds += len(volts) / sfreq / 2
            if path.stem.endswith("R04"):
                for kind, mixed_up, words in mixups(volts[: round(_WATCHED_S * sfreq)], head, rng):
                    given = verdicts(mixed_up, sfreq, head)
                    early = [warning for t, warning in given if t < 2][-1]
                    last = given[-1][1]
                    found[kind, len(head.channels)].append([bool(early), bool(last), bool(last and words in last)])
    print(f"False alarms: {alarms} in {len(paths)} recordings ({seconds / 3600:.1f} h), with 24 and 64 electrodes.")
    rows = [[*key, *map(percent, np.mean(each, axis=0))] for key, each in sorted(found.items())]
    print(table(["Mix-up", "Electrodes", "Found within 2 s", f"Within {_WATCHED_S:g} s", "And named rightly"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
