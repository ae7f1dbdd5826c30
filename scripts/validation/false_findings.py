"""What the checks for earlier cleaning, inverted leads and steady lines say of real recordings."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from alcmv_stream import HeadModel, Settings
from alcmv_stream.preprocessing.cleaner import Cleaner
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.results import Array
from pages import percent, table
from validation import CAP_24, people
from validation.mne_methods import band_passed
from validation.montage_check import read_volts
from validation.tracks import SITES, mismatched_site_head
from validation.trials import template_head

_WATCHED_S = 20.0  # of a recording with an added fault
_HUM = 0.5  # the RMS of an added sine over that of the EEG at 4 to 40 Hz


class Findings(NamedTuple):
    """All that was found at any time."""

    interpolated: set[str]
    inverted: set[str]
    n_removed: int
    low_rank: bool
    lines: set[float]


def live_findings(volts: Array, sfreq: float, head: HeadModel) -> Findings:
    """Through the engine's front end at default settings, with no header and no look ahead, as for a stream."""
    settings = Settings()
    cleaner = Cleaner(head, make_timing(len(head.channels), sfreq, settings), settings)
    subspaces = []
    lines: set[float] = set()
    for verdict_due in cleaner.process(np.ascontiguousarray(volts)):
        if verdict_due:
            cleaner.update_bad_channels()
            subspaces.append(cleaner.subspace)
            lines.update(cleaner.line_detector.lines)
    names = np.array(head.channels)
    return Findings(
        interpolated={str(name) for found in subspaces for name in names[found.interpolated]},
        inverted={str(name) for found in subspaces for name in names[found.inverted]},
        n_removed=max(len(found.removed) - found.n_estimated for found in subspaces),
        low_rank=any(found.low_rank for found in subspaces),
        lines=lines,
    )


def recordings(data: Path) -> Iterator[tuple[str, Path, Array, float, HeadModel]]:
    """The group, the path, the volts, the sampling rate and the head of each. PhysioNet's come with both caps."""
    for path in sorted(data.glob("eegmmidb*/*.edf"))[: people.most]:
        volts, sfreq, head = read_volts(path, Settings())
        group = "PhysioNet, training set" if path.name[:4] in people.TUNED_ON else "PhysioNet, others"
        yield group, path, volts, sfreq, head
        picks = [head.channels.index(name) for name in CAP_24]
        yield group, path, volts[:, picks], sfreq, template_head(CAP_24)
    for folder, group in (("openbci", "OpenBCI, SSVEP"), ("ssvep", "OpenBCI, SSVEP"), ("eegmat", "EEGMAT, after ICA")):
        paths = [path for path in sorted(data.glob(f"labs/{folder}/*")) if path.suffix in (".edf", ".fif")]
        for path in paths[: people.most]:
            yield group, path, *read_volts(path, Settings())


def _found_when_added(volts: Array, sfreq: float, head: HeadModel, rng: np.random.Generator) -> list[bool]:
    """Whether an inverted lead alone is named, whether a railway's hum is, and whether a steady dipole is."""
    volts = volts[: round(_WATCHED_S * sfreq)]
    channel = rng.integers(len(head.channels))
    signs = np.where(np.arange(len(head.channels)) == channel, -1, 1)
    level = np.median(band_passed(volts, sfreq)[round(4 * sfreq) :].std(axis=0))

    def with_sine(freq: float, pattern: Array) -> Array:
        sine = np.sqrt(2) * np.sin(2 * np.pi * freq * np.arange(len(volts)) / sfreq)
        return volts + _HUM * level * np.outer(sine, pattern / pattern.std())

    dipole = mismatched_site_head(head.channels, 0).gain[:, rng.integers(len(SITES))] @ rng.standard_normal(3)
    return [
        live_findings(volts * signs, sfreq, head).inverted == {head.channels[channel]},
        16.7 in live_findings(with_sine(16.7, rng.standard_normal(len(signs))), sfreq, head).lines,
        15.0 in live_findings(with_sine(15.0, dipole), sfreq, head).lines,
    ]


def measure_findings(data: Path) -> dict[str, str]:
    """False alarms of the checks for cleaning, inverted leads and steady lines, and how often they find a fault."""
    rng = np.random.default_rng(0)
    alarms = defaultdict(list)
    hits = defaultdict(list)
    for group, path, volts, sfreq, head in recordings(data):
        flags = []
        for referenced in (volts, volts - volts.mean(axis=1, keepdims=True)):
            found = live_findings(referenced, sfreq, head)
            if any(found):
                print(group, path.name, found, flush=True)
            lost_rank = bool(found.interpolated or found.n_removed or found.low_rank)
            flags.append([lost_rank, bool(found.inverted), bool(found.lines)])
        alarms[group].append(np.any(flags, axis=0))
        hits[group].append(_found_when_added(volts, sfreq, head, rng))
    heading = ["Named", "Recordings", "Lost rank", "Inverted", "Line"]
    heading += ["Added inversion", "Added hum", "Added SSVEP"]
    rows = [
        [group, len(alarms[group]), *np.sum(alarms[group], axis=0), *map(percent, np.mean(hits[group], axis=0))]
        for group in sorted(alarms)
    ]
    return {"findings": table(heading, rows)}
