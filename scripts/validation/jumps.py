"""How soon a dipole that jumps is followed in real EEG, and whether the window stays calm when nothing jumps."""

from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.results import Array
from pages import table
from validation.people import GROUPS, USUAL, Amplifier, across, read, runs
from validation.planted import LEAD_IN, NEAR, STAY, Dipoles, settled, tracked
from validation.resting import START

HOLD = 0.25  # seconds that the strongest source must stay: a lucky flicker is not following
DENSE = Amplifier(64)
WINDOWS: dict[str, dict[str, Any]] = {
    "The default": {},
    "`fixed_window = true`": {"fixed_window": True},
    "The default with 64 electrodes": {"amplifier": DENSE, "cy": None},
}


def delays(path: Path, snr: float, **settings: Any) -> Array:
    """The seconds after each jump; infinity where the dipole was never followed."""
    planted, track = tracked(path, Dipoles(snr), **settings)
    near, turns, found = planted.errors(track) <= NEAR, planted.turn(track.t), []
    hold = np.ones(max(round(HOLD / np.median(np.diff(track.t))), 1))
    for turn in range(1, len(planted.voxels)):
        held = np.convolve(near[turns == turn], hold, "valid") == len(hold)
        found.append(track.t[turns == turn][held.argmax()] - LEAD_IN - turn * STAY if held.any() else np.inf)
    return np.array(found)


def steady_error(path: Path, snr: float, **settings: Any) -> float:
    planted, track = tracked(path, Dipoles(snr), **settings)
    return float(np.median(planted.errors(settled(track))))


def drops(path: Path, amplifier: Amplifier = USUAL, fixed: bool = False) -> tuple[float, float]:
    """With no dipole: how often a minute the window falls under half its length, and its mean length in seconds."""
    recording = read(path, amplifier)
    engine = Engine(HeadModel.template(recording.channels), recording.sfreq, Settings(fixed_window=fixed))
    spans = []
    for chunk in np.array_split(recording.samples, len(recording.samples) // 8):
        engine.process(chunk)
        spans.append(engine.span)
    seconds = len(recording.samples) / recording.sfreq - START
    later = np.array(spans[round(START * recording.sfreq / 8) :])
    short = later < engine.settings.window / 2
    return 60 * np.sum(short[1:] & ~short[:-1]) / seconds, float(later.mean())


def measure(data: Path) -> dict[str, str]:
    rows, calm = [], []
    for group in GROUPS:
        paths = runs(data, group)
        for name, settings in WINDOWS.items():
            for snr in (1.0,) if settings else (1.0, 0.5):
                people = [delays(path, snr, **settings) for path in paths]
                slow = np.percentile(np.concatenate(people), 90, method="nearest")
                rows.append(
                    [
                        f"{name}, SNR {snr:g}, {group.lower()}",
                        across(map(np.median, people), np.max, "s", 2),
                        f"{slow:.2f} s" if np.isfinite(slow) else "never",
                        across((steady_error(path, snr, **settings) for path in paths), np.max, "mm", 1),
                    ]
                )
        for amplifier in (USUAL, DENSE):
            often, spans = zip(*(drops(path, amplifier) for path in paths), strict=True)
            cells = across(often, np.max, "a minute", 1), across(spans, np.min, "s", 2)
            anyway = across((drops(path, amplifier, fixed=True)[0] for path in paths), np.max, "a minute", 1)
            calm.append([f"{amplifier.electrodes} electrodes, {group.lower()}", *cells, anyway])
    return {
        "following": table(["Window", "Time to follow", "Nine jumps in ten within", "Median error once settled"], rows),
        "calm": table(
            ["With no dipole", "The window falls under 1 s", "Its mean length", "The fixed window falls"], calm
        ),
    }
