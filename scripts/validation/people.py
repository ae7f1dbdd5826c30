"""The recordings of PhysioNet's motor imagery set, read with MNE, and summaries of figures over them."""

import functools
from collections.abc import Callable, Iterable
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy import signal

from alcmv_stream.results import Array
from validation import CAP_24

GROUPS = ("Not tuned on", "Tuned on")
TUNED_ON = ("S001", "S002", "S004", "S007", "S013", "S014", "S015", "S016", "S017", "S018")
RUN_SECONDS = 120  # of each run: after them, some hold only zeros
most: int | None = None  # recordings of each group, for a quick look


class AmplifierSetup(NamedTuple):
    """The recordings have 64 electrodes at 160 Hz. A lesser amplifier is imitated from them."""

    electrodes: int = 24
    sfreq: float = 160.0
    low_pass: float | None = None  # Hz


DEFAULT_AMPLIFIER = AmplifierSetup()


class PhysionetRun(NamedTuple):
    samples: Array  # (n_samples, n_channels), volts
    channels: tuple[str, ...]
    sfreq: float


def run_paths(data: Path, group: str, *numbers: int) -> list[Path]:
    """By default ten files: run 4 of each person, and run 8 too of the five who were not tuned on.

    Those runs are imagined fists and rest, with open eyes. Run 2 has closed eyes.
    """
    numbers = numbers or ((4, 8) if group == "Not tuned on" else (4,))
    found = [path for number in numbers for path in sorted(data.glob(f"eegmmidb*/S*R{number:02d}.edf"))]
    found = [path for path in found if (path.name[:4] in TUNED_ON) == (group == "Tuned on")]
    if not found:
        raise SystemExit(
            f"{data} holds no run {numbers[0]} of people {group.lower()}. docs/validation.md lists the data."
        )
    return found[:most]


@functools.lru_cache(4)
def read_run(path: Path, amplifier: AmplifierSetup) -> PhysionetRun:
    raw = mne.io.read_raw_edf(path, verbose="error")
    mne.datasets.eegbci.standardize(raw)
    channels = CAP_24 if amplifier.electrodes == len(CAP_24) else tuple(raw.ch_names)
    samples = raw.get_data(list(channels)).T
    sfreq = raw.info["sfreq"]
    samples = samples[: min(round(RUN_SECONDS * sfreq), np.flatnonzero(samples.any(axis=1))[-1] + 1)]
    if amplifier.low_pass:
        samples = signal.sosfilt(signal.butter(5, amplifier.low_pass, fs=sfreq, output="sos"), samples, axis=0)
    ratio = Fraction(amplifier.sfreq) / Fraction(sfreq)
    return PhysionetRun(signal.resample_poly(samples, ratio.numerator, ratio.denominator), channels, amplifier.sfreq)


def median_and_worst(values: Iterable[float], worst: Callable[[Array], float], unit: str = "%", digits: int = 0) -> str:
    """The median recording and, in brackets, the worst. Shares become percentages."""
    known = np.array([value for value in values if not np.isnan(value)]) * (100 if unit == "%" else 1)
    return f"{np.median(known):.{digits}f} {unit} ({worst(known):.{digits}f})" if len(known) else ""


def fraction_true(flags: Array) -> float:
    return float(flags.mean()) if len(flags) else np.nan
