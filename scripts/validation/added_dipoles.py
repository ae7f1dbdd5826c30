"""The sections on real EEG: finding and following added dipoles, and what wins when nothing is added."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.results import Array
from pages import percent, table
from validation.people import (
    DEFAULT_AMPLIFIER,
    GROUPS,
    RUN_SECONDS,
    AmplifierSetup,
    fraction_true,
    median_and_worst,
    read_run,
    run_paths,
)
from validation.tracks import (
    ALPHA,
    BETA,
    DIPOLE_SECONDS,
    HIT_MM,
    LEAD_IN,
    PLACES,
    SITES,
    DipoleSetup,
    SourceTrack,
    add_dipoles_to_run,
    hit_rate,
    mne_tracks,
    settled_updates,
    track_added_dipoles,
    track_strongest_source,
)

SNRS = (0.5, 0.3)
BASELINE = 20.0  # seconds, before the first dipole
VARIANTS: dict[str, dict[str, Any]] = {
    "`alcmv`, the default": {},
    "`alcmv`, with a baseline": {"baseline": BASELINE},
    '`alcmv`, `noise = "blend"`': {"noise": "blend"},
    **{f"`{method}`": {"method": method} for method in METHODS if method != "alcmv"},
}
_MNE_TIMES = (LEAD_IN + DIPOLE_SECONDS * np.arange(len(SITES))[:, None] + (4.5, 7.5)).ravel()


def mne_hit_rates(path: Path, snr: float) -> dict[str, float]:
    added = add_dipoles_to_run(path, DipoleSetup(snr))
    tracks = mne_tracks(added.recording, _MNE_TIMES, BASELINE)
    return {name: hit_rate(added, track) for name, track in sorted(tracks.items())}


def variants_for_group(group: str) -> dict[str, dict[str, Any]]:
    """To keep the run short, the people tuned on get only the default."""
    return {name: settings for name, settings in VARIANTS.items() if group == "Not tuned on" or not settings}


def _table_by_method(data: Path) -> str:
    columns = []
    for group in GROUPS:
        for snr in SNRS:
            people = [
                {
                    name: hit_rate(*track_added_dipoles(path, DipoleSetup(snr), **settings))
                    for name, settings in variants_for_group(group).items()
                }
                | mne_hit_rates(path, snr)
                for path in run_paths(data, group)
            ]
            columns.append({name: median_and_worst((person[name] for person in people), np.min) for name in people[0]})
    heading = ["Found within 20 mm", *(f"{group}, SNR {snr}" for group in GROUPS for snr in SNRS)]
    return table(heading, ([name, *(column.get(name, "") for column in columns)] for name in columns[0]))


def _table_by_place(data: Path) -> str:
    """Pooled over the people who were not tuned on."""
    rows = []
    for snr in SNRS:
        scored = []
        for path in run_paths(data, "Not tuned on"):
            added, track = track_added_dipoles(path, DipoleSetup(snr))
            dipole_indices = added.active_index(settled_updates(track).t)
            scored.append(
                [
                    added.errors(settled_updates(track)) <= HIT_MM,
                    added.voxels[dipole_indices] // 2,
                    added.rhythms[dipole_indices],
                ]
            )
        near, place, rhythm = np.hstack(scored)
        parts = [place == i for i in range(len(PLACES))] + [rhythm == 0, rhythm == 1, near >= 0]
        rows.append([snr, *(percent(fraction_true(near[part])) for part in parts)])
    return table(["SNR", *PLACES, "Alpha", "Beta", "All"], rows)


def measure_added(data: Path) -> dict[str, str]:
    """How often a known dipole in real EEG is the strongest source: every method, beside MNE's."""
    return {"added": _table_by_method(data), "added-by-place": _table_by_place(data)}


START_S = 3.0  # seconds before updates are scored


@functools.cache
def track_unmodified_run(path: Path, amplifier: AmplifierSetup = DEFAULT_AMPLIFIER, **settings: Any) -> SourceTrack:
    """The engine's track of a run with nothing added."""
    track = track_strongest_source(read_run(path, amplifier), **settings)
    return track.where(track.t > START_S + (settings["baseline"] if isinstance(settings.get("baseline"), float) else 0))


def rim_rate(track: SourceTrack) -> float:
    """The share of the updates with a source whose strongest one is at the forehead or the temples."""
    return fraction_true(track.at_rim[track.region != ""])


def _resting_tracks(path: Path, seconds: float, methods: dict[str, dict[str, Any]]) -> dict[str, SourceTrack]:
    own = {
        name: track_unmodified_run(path, **settings) for name, settings in methods.items() if "baseline" not in settings
    }
    return own | dict(sorted(mne_tracks(read_run(path, DEFAULT_AMPLIFIER), np.linspace(5, seconds, 24)).items()))


def measure_resting(data: Path) -> dict[str, str]:
    """With nothing added: whether EMG and EOG win, how much is rejected, and where closed eyes put the source."""
    groups = [
        [_resting_tracks(path, RUN_SECONDS, variants_for_group(group)) for path in run_paths(data, group)]
        for group in GROUPS
    ]
    closed = {path.name[:4]: _resting_tracks(path, 60, VARIANTS) for path in run_paths(data, "Tuned on", 2)}
    rows = [
        [
            name,
            *(
                median_and_worst((rim_rate(person[name]) for person in group if name in person), np.max)
                for group in groups
            ),
            median_and_worst((fraction_true(person[name].in_nuclei) for person in groups[0]), np.max),
            ", ".join(percent(fraction_true(person[name].at_back)) for person in closed.values()),
        ]
        for name in groups[0][0]
    ]
    heading = [*(f"At the rim, {group.lower()}" for group in GROUPS), "In a deep nucleus, not tuned on"]
    artifacts = [
        median_and_worst(
            (fraction_true(track_unmodified_run(path).artifact) for path in run_paths(data, g)), np.max, digits=1
        )
        for g in GROUPS
    ]
    return {
        "resting": table(["Strongest source", *heading, f"Closed eyes: at the back, {', '.join(closed)}"], rows),
        "artifacts": table(["", *GROUPS], [["Updates marked `artifact`", *artifacts]]),
    }


class Condition(NamedTuple):
    dipoles: DipoleSetup = DipoleSetup()
    amplifier: AmplifierSetup = DEFAULT_AMPLIFIER


# In a narrow band, all of the background competes at the dipole's own frequencies, so the dipoles are stronger there.
CONDITIONS = {
    "Theta, 4 to 8 Hz": Condition(DipoleSetup(0.7, ((4.5, 7.5),), (4.0, 8.0))),
    "Alpha, 8 to 13 Hz": Condition(DipoleSetup(0.7, (ALPHA,), ALPHA)),
    "Beta, 13 to 30 Hz": Condition(DipoleSetup(0.7, (BETA,), (13.0, 30.0))),
    "Gamma, 30 to 45 Hz": Condition(DipoleSetup(0.7, ((35.0, 43.0),), (30.0, 45.0))),
    "Delta, 1 to 4 Hz": Condition(DipoleSetup(0.7, ((1.5, 3.5),), (1.0, 4.0))),
    "1 to 40 Hz": Condition(DipoleSetup(0.5, (ALPHA, BETA), (1.0, 40.0))),
    "Sampled at 128 Hz": Condition(amplifier=AmplifierSetup(sfreq=128.0)),
    "At 128 Hz, with a low-pass at 43 Hz": Condition(amplifier=AmplifierSetup(sfreq=128.0, low_pass=43.0)),
    "64 electrodes": Condition(amplifier=AmplifierSetup(64)),
}


def hit_rate_summary(paths: list[Path], condition: Condition, **settings: Any) -> str:
    return median_and_worst((hit_rate(*track_added_dipoles(path, *condition, **settings)) for path in paths), np.min)


def measure_conditions(data: Path) -> dict[str, str]:
    """Other bands and other amplifiers, on the same real EEG."""
    rows = []
    paths = run_paths(data, "Not tuned on", 4)
    for name, condition in CONDITIONS.items():
        alone = [track_unmodified_run(path, condition.amplifier, band=condition.dipoles.band) for path in paths]
        rows.append(
            [
                name,
                condition.dipoles.snr,
                hit_rate_summary(paths, condition),
                hit_rate_summary(paths, condition, baseline=BASELINE),
                median_and_worst(map(rim_rate, alone), np.max),
                median_and_worst((fraction_true(track.artifact) for track in alone), np.max),
            ]
        )
    heading = ["", "SNR", "Dipole found", "With a baseline", "At the rim, with no dipole", "Marked `artifact`"]
    return {"conditions": table(heading, rows)}


FAR_OFF_MM = 25.0  # mm


def significant_rates(path: Path, snr: float, **settings: str) -> tuple[float, float]:
    """The shares of updates whose strongest source is significant: near the dipole, and far off."""
    added, track = track_added_dipoles(path, DipoleSetup(snr), **settings)
    track = settled_updates(track)
    far_off = added.errors(track) > FAR_OFF_MM
    return fraction_true(track.significant & ~far_off), fraction_true(track.significant & far_off)


def measure_trust(data: Path) -> dict[str, str]:
    """Whether `significant` can be trusted on real EEG, for every method."""
    rows = []
    for group in GROUPS:
        for method in METHODS if group == "Not tuned on" else ["alcmv"]:
            settings = {} if method == "alcmv" else {"method": method}
            right, wrong = np.array([significant_rates(path, 0.5, **settings) for path in run_paths(data, group)]).T
            alone = [track_unmodified_run(path, **settings) for path in run_paths(data, group)]
            rows.append(
                [
                    f"`{method}`, {group.lower()}",
                    median_and_worst(right, np.min),
                    median_and_worst(wrong, np.max),
                    percent(wrong.sum() / (right + wrong).sum()) if (right + wrong).any() else "",
                    median_and_worst((fraction_true(track.significant & track.at_rim) for track in alone), np.max),
                ]
            )
    heading = ["Strongest source is significant", "And at the dipole", "And elsewhere", "Elsewhere, of all significant"]
    return {"trust": table([*heading, "And at the rim, with no dipole"], rows)}


HOLD_S = 0.25  # seconds that the strongest source must stay: a chance flicker does not count
DENSE = AmplifierSetup(64)
WINDOWS: dict[str, dict[str, Any]] = {
    "The default": {},
    "`fixed_window = true`": {"fixed_window": True},
    "The default with 64 electrodes": {"amplifier": DENSE, "cy": None},
}


def follow_delays(path: Path, snr: float, **settings: Any) -> Array:
    """The seconds after each jump; infinity where the dipole was never followed."""
    added, track = track_added_dipoles(path, DipoleSetup(snr), **settings)
    near = added.errors(track) <= HIT_MM
    dipole_indices = added.active_index(track.t)
    found = []
    hold = np.ones(max(round(HOLD_S / np.median(np.diff(track.t))), 1))
    for dipole_index in range(1, len(added.voxels)):
        held = np.convolve(near[dipole_indices == dipole_index], hold, "valid") == len(hold)
        found.append(
            track.t[dipole_indices == dipole_index][held.argmax()] - LEAD_IN - dipole_index * DIPOLE_SECONDS
            if held.any()
            else np.inf
        )
    return np.array(found)


def steady_error(path: Path, snr: float, **settings: Any) -> float:
    added, track = track_added_dipoles(path, DipoleSetup(snr), **settings)
    return float(np.median(added.errors(settled_updates(track))))


def window_resets(
    path: Path, amplifier: AmplifierSetup = DEFAULT_AMPLIFIER, fixed: bool = False
) -> tuple[float, float]:
    """With no dipole: how resets a minute the window falls under half its length, and its mean length in seconds."""
    recording = read_run(path, amplifier)
    engine = Engine(HeadModel.template(recording.channels), recording.sfreq, Settings(fixed_window=fixed))
    spans = []
    for chunk in np.array_split(recording.samples, len(recording.samples) // 8):
        engine.process(chunk)
        spans.append(engine.span)
    seconds = len(recording.samples) / recording.sfreq - START_S
    later = np.array(spans[round(START_S * recording.sfreq / 8) :])
    short = later < engine.settings.window / 2
    return 60 * np.sum(short[1:] & ~short[:-1]) / seconds, float(later.mean())


def measure_jumps(data: Path) -> dict[str, str]:
    """How soon a dipole that jumps is followed, and how often the window shortens when nothing jumps."""
    rows = []
    calm = []
    for group in GROUPS:
        paths = run_paths(data, group)
        for name, settings in WINDOWS.items():
            for snr in (1.0,) if settings else (1.0, 0.5):
                people = [follow_delays(path, snr, **settings) for path in paths]
                slow = np.percentile(np.concatenate(people), 90, method="nearest")
                rows.append(
                    [
                        f"{name}, SNR {snr:g}, {group.lower()}",
                        median_and_worst(map(np.median, people), np.max, "s", 2),
                        f"{slow:.2f} s" if np.isfinite(slow) else "never",
                        median_and_worst((steady_error(path, snr, **settings) for path in paths), np.max, "mm", 1),
                    ]
                )
        for amplifier in (DEFAULT_AMPLIFIER, DENSE):
            resets, spans = zip(*(window_resets(path, amplifier) for path in paths), strict=True)
            cells = median_and_worst(resets, np.max, "a minute", 1), median_and_worst(spans, np.min, "s", 2)
            fixed_resets = median_and_worst(
                (window_resets(path, amplifier, fixed=True)[0] for path in paths), np.max, "a minute", 1
            )
            calm.append([f"{amplifier.electrodes} electrodes, {group.lower()}", *cells, fixed_resets])
    return {
        "following": table(["Window", "Time to follow", "Nine jumps in ten within", "Median error once settled"], rows),
        "calm": table(
            ["With no dipole", "The window falls under 1 s", "Its mean length", "The fixed window falls"], calm
        ),
    }
