"""The sections on real EEG: finding and following added dipoles, and what wins when nothing is added."""

import functools
from pathlib import Path
from typing import Any

import mne
import numpy as np

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.updates import ID, MOMENT, SCORE, SIGNIFICANT, THRESHOLD, VOXEL
from alcmv_stream.results import Array
from pages import percent, table
from validation.heads import real_head
from validation.mne_methods import band_passed
from validation.people import (
    DEFAULT_AMPLIFIER,
    RUN_SECONDS,
    AmplifierSetup,
    fraction_true,
    median_and_worst,
    read_run,
    run_paths,
)
from validation.scenes import cortex_mm
from validation.tracks import (
    ALPHA,
    DIPOLE_SECONDS,
    HIT_MM,
    LEAD_IN,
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
from validation.trials import template_head

SNRS = (0.5, 0.3)
BASELINE = 20.0  # seconds, before the first dipole
VARIANTS: dict[str, dict[str, Any]] = {
    "`alcmv`": {},
    "`alcmv`, with a baseline": {"baseline": BASELINE},
    '`alcmv`, `noise = "blend"`': {"noise": "blend"},
    **{f"`{method}`": {"method": method} for method in METHODS if method != "alcmv"},
}
_MNE_TIMES = (LEAD_IN + DIPOLE_SECONDS * np.arange(len(SITES))[:, None] + (4.5, 7.5)).ravel()


def mne_hit_rates(path: Path, snr: float) -> dict[str, float]:
    added = add_dipoles_to_run(path, DipoleSetup(snr))
    tracks = mne_tracks(added.recording, _MNE_TIMES, BASELINE)
    return {name: hit_rate(added, track) for name, track in sorted(tracks.items())}


START_S = 3.0  # seconds before updates are scored


@functools.cache
def track_unmodified_run(path: Path, amplifier: AmplifierSetup = DEFAULT_AMPLIFIER, **settings: Any) -> SourceTrack:
    """The engine's track of a run with nothing added."""
    track = track_strongest_source(read_run(path, amplifier), **settings)
    return track.where(track.t > START_S + (settings["baseline"] if isinstance(settings.get("baseline"), float) else 0))


def rim_rate(track: SourceTrack) -> float:
    """The share of the updates with a source whose strongest one is at the forehead or the temples."""
    return fraction_true(track.at_rim[track.region != ""])


def measure_added(data: Path) -> dict[str, str]:
    """How often a known dipole in real EEG is the strongest source, and the rim with none: every method, and MNE's."""
    people = []
    for path in run_paths(data, "Not tuned on", 4):
        figures: dict[str, list[float]] = {}
        for name, settings in VARIANTS.items():
            hits = [hit_rate(*track_added_dipoles(path, DipoleSetup(snr), **settings)) for snr in SNRS]
            misplaced = significant_rates(path, SNRS[0], **settings)[1]
            figures[name] = [*hits, rim_rate(track_unmodified_run(path, **settings)), misplaced]
        mne_hits = [mne_hit_rates(path, snr) for snr in SNRS]
        times = np.linspace(BASELINE + START_S, RUN_SECONDS, 24)
        for name, track in sorted(mne_tracks(read_run(path, DEFAULT_AMPLIFIER), times, BASELINE).items()):
            figures[name] = [*(hits[name] for hits in mne_hits), rim_rate(track), np.nan]
        people.append(figures)
    worsts = (np.min, np.min, np.max, np.max)
    rows = [
        [name, *(median_and_worst((each[name][i] for each in people), worst) for i, worst in enumerate(worsts))]
        for name in people[0]
    ]
    return {"added": table(["", *(f"Found, SNR {snr}" for snr in SNRS), "At the rim", "Significant elsewhere"], rows)}


FAR_OFF_MM = 25.0  # mm


def significant_rates(path: Path, snr: float, **settings: Any) -> tuple[float, float]:
    """The shares of updates whose strongest source is significant: near the dipole, and far off."""
    added, track = track_added_dipoles(path, DipoleSetup(snr), **settings)
    track = settled_updates(track)
    far_off = added.errors(track) > FAR_OFF_MM
    return fraction_true(track.significant & ~far_off), fraction_true(track.significant & far_off)


HOLD_S = 0.25  # seconds that the strongest source must stay: a chance flicker does not count
DENSE = AmplifierSetup(64)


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


ID_SECONDS = 54  # of which the first four are not scored
ID_SNR = 0.7


def real_alpha(data: Path, person: int, sfreq: float) -> Array:
    """The alpha rhythm at O1 of a person with closed eyes, at unit variance."""
    paths = sorted(path for path in (data / "labs" / "eegmat").iterdir() if path.suffix in (".edf", ".fif"))
    raw = mne.io.read_raw(paths[person % len(paths)], preload=True)
    raw.pick([name for name in raw.ch_names if "O1" in name]).filter(*ALPHA).resample(sfreq)
    return raw.get_data()[0] / raw.get_data().std()


def best_correlations(data: Path, number: int, path: Path) -> Array:
    """Two real rhythms in a real head: for each, the r of the best single id, and of the best single rank."""
    run = read_run(path, DEFAULT_AMPLIFIER)
    rng = np.random.default_rng(number)
    places = rng.choice(cortex_mm(), 50)
    places = places[[0, int(np.argmax(np.linalg.norm(places - places[0], axis=1) > 50))]]
    patterns = np.einsum("kvc,vc->vk", real_head(data, number, run.channels, places).gain, rng.standard_normal((2, 3)))
    samples = run.samples[: round(ID_SECONDS * run.sfreq)]
    courses = np.column_stack([real_alpha(data, number + 3 * i, run.sfreq)[: len(samples)] for i in range(2)])
    level = ID_SNR * band_passed(samples, run.sfreq).std()
    samples = samples + level * courses @ (patterns / patterns.std(axis=1, keepdims=True))

    batch = Engine(template_head(run.channels), run.sfreq, Settings()).process_batch(samples)
    rows = batch.source_rows[np.array(batch.times) > 4]
    moments = np.where(rows[:, :, VOXEL, None] >= 0, rows[:, :, MOMENT:], 0)
    ids, counts = np.unique(rows[:, :, ID], return_counts=True)
    by_id = [
        (moments * (rows[:, :, ID, None] == i)).sum(axis=1).ravel() for i in ids[np.argsort(-counts)[:12]] if i >= 0
    ]
    by_rank = [moments[:, rank].ravel() for rank in range(moments.shape[1])]
    true = band_passed(np.c_[courses, -courses], run.sfreq)[-len(by_rank[0]) :, :2].T
    return np.array([np.abs(np.corrcoef(true, found)[:2, 2:]).max(axis=1) for found in (by_id, by_rank)]).T


def significance_changes(path: Path) -> tuple[float, ...]:
    """How often a minute the strongest source's `significant` changes, and its share. Then without hysteresis."""
    run = read_run(path, DEFAULT_AMPLIFIER)
    batch = Engine(template_head(run.channels), run.sfreq, Settings()).process_batch(run.samples)
    first = batch.source_rows[batch.has_sources & (np.array(batch.times) > START_S), 0]
    minutes = (batch.times[-1] - START_S) / 60
    verdicts = first[:, SIGNIFICANT] > 0, first[:, SCORE] > first[:, THRESHOLD]
    return tuple(float(x) for verdict in verdicts for x in (np.diff(verdict).sum() / minutes, verdict.mean()))


def measure_following(data: Path) -> dict[str, str]:
    """Following sources: through a jump, by their ids, and with hysteresis."""
    paths = run_paths(data, "Not tuned on")
    r = np.vstack([best_correlations(data, number, path) for number, path in enumerate(paths, 1)])
    changes = np.mean([significance_changes(path) for path in paths[:5]], axis=0)
    delays = [
        median_and_worst((np.median(follow_delays(path, 1.0, **settings)) for path in paths[:5]), np.max, "s", 2)
        for settings in ({}, {"fixed_window": True})
    ]
    by_id, by_rank = (f"{each.mean():.2f} ({each.min():.2f})" for each in r.T)
    rows = [
        ["Time to follow a jump", delays[0], f"{delays[1]} with `fixed_window`"],
        ["Mean r of the best `id`", by_id, f"{by_rank} by rank"],
        ["Changes of `significant` a minute", f"{changes[0]:.0f}", f"{changes[2]:.0f} without hysteresis"],
        ["Significant at rest", percent(changes[1]), f"{percent(changes[3])} without hysteresis"],
    ]
    return {"following": table(["", "Default", "Alternative"], rows)}
