"""The error and the `radius_mm` of the peaks of `evoked` and `contrast`, through real heads and in real EEG.

A source is a patch of cortex in one of the ten real heads. No pair is an exact mirror image. Every added response also
holds another person's real average, so that part of it fits no dipole.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from alcmv_stream import HeadModel, contrast, evoked
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.results import Array
from pages import table
from validation import CAP_24, people
from validation.epochs import BAND, with_random_events
from validation.heads import HEADS, real_head
from validation.mne_methods import band_passed

SPAN = (0.07, 0.13)
KINDS = ("Auditory N1", "Pair anywhere", "One source")
AUDITORY_MM = np.array([50, -22, 10])
PATCH_SD_MM = 8.0
MIRROR = np.array([-1, 1, 1])
POSTERIOR_CAP = ("Pz", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2")


class AddedCase(NamedTuple):
    data: Any  # Epochs for `evoked`, and a Raw for `contrast`, with 64 electrodes
    true_mm: Array  # (n_sources, 3)


@functools.cache
def background(path: Path) -> Any:
    samples, channels, sfreq = people.read_run(path, people.AmplifierSetup(64))
    raw = mne.io.RawArray(samples.T, mne.create_info(list(channels), sfreq, "eeg"))
    return raw.set_annotations(mne.read_annotations(path), emit_warning=False)


@functools.cache
def real_average(path: Path) -> Array:
    """(64, n_times): the response to the cues from 0.1 s on, with as many samples as an added response has."""
    epochs = mne.Epochs(background(path).copy().filter(2, 20), tmin=0.1, tmax=0.8, baseline=None, preload=True)
    average = np.median(epochs.get_data(), axis=0)
    return np.asarray(average - average.mean(axis=0))


@functools.cache
def head_of(data: Path, number: int, channels: tuple[str, ...]) -> LeadField:
    return real_head(data, number, channels)


def patch(head: LeadField, centre_mm: Array, direction: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The average-referenced field of a patch whose dipoles scatter around `direction`, and its centroid."""
    squared = np.square(head.positions_mm - centre_mm).sum(axis=1)
    weights = np.exp(-(squared - squared.min()) / (2 * PATCH_SD_MM**2))
    weights /= weights.sum()
    moments = direction / np.linalg.norm(direction) + 0.4 * rng.standard_normal((head.n_voxels, 3))
    field = np.einsum("kvc,vc->k", head.gain, weights[:, None] * moments)
    return field - field.mean(), weights @ head.positions_mm


def draw_sources(head: LeadField, kind: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """The fields (n_sources, n_channels) and the places. The two of a pair differ in place, direction and size."""
    cortex = head.positions_mm[[not name.startswith(DEEP_NUCLEI) and "erebell" not in name for name in head.regions]]
    if kind == "Auditory N1":
        centre, direction = AUDITORY_MM, np.array([0.0, -0.45, -0.9])
    else:
        centre = rng.choice(cortex[np.abs(cortex[:, 0]) > (20 if kind == "Pair anywhere" else -1)])
        direction = rng.standard_normal(3)
        direction /= np.linalg.norm(direction)
    sides = [np.ones(3)] if kind == "One source" else [np.ones(3), MIRROR]
    patches = [
        patch(head, side * centre + rng.normal(0, 4, 3), side * direction + rng.normal(0, 0.2, 3), rng)
        for side in sides
    ]
    fields, places = map(np.array, zip(*patches, strict=True))
    return fields * rng.uniform(0.7, 1.4, (len(fields), 1)), places


def add_response(head: LeadField, kind: str, path: Path, other: Path, seed: int) -> AddedCase:
    """100 trials with a wave of 4 to 32 µV at 100 ms. `other` gives the real average, at 10 to 40 % of its RMS."""
    rng = np.random.default_rng(seed)
    raw = background(path)
    samples = np.rint(raw.info["sfreq"] * (2 + 1.15 * np.arange(100) + rng.uniform(0, 0.3, 100))).astype(int)
    events = np.column_stack([samples, np.zeros(100, int), np.ones(100, int)])
    epochs = mne.Epochs(raw, events, tmin=-0.3, tmax=0.4, baseline=None, preload=True)

    def wave(latency: float) -> Array:
        return np.exp(-0.5 * np.square((epochs.times - latency) / 0.02))

    fields, places = draw_sources(head, kind, rng)
    response = sum(np.outer(field, wave(0.1 + rng.normal(0, 0.004))) for field in fields)
    real = real_average(other) * wave(0.1)
    response = response + real * rng.uniform(0.1, 0.4) * np.linalg.norm(response) / np.linalg.norm(real)
    response *= 4e-6 * 8 ** rng.random() / np.abs(response).max()
    return AddedCase(mne.EpochsArray(epochs.get_data() + response, raw.info, events, epochs.tmin), places)


def add_rhythm(head: LeadField, kind: str, path: Path, other: Path, seed: int) -> AddedCase:
    """A rhythm at 0.2 to 1 times the EEG's amplitude, which halves during T1. `other` gives its real waveform.

    The two sources of a pair share a random part of their waveform, from none to all.
    """
    rng = np.random.default_rng(seed)
    raw = with_random_events(background(path), rng)
    fields, places = draw_sources(head, kind, rng)
    waves = background(other).copy().pick(["C3", "C4", "Oz"]).filter(*BAND).get_data()
    waves = np.array([np.roll(np.resize(row / row.std(), raw.n_times), 1000 * i) for i, row in enumerate(waves)])
    shared = rng.random()
    added = fields.T @ (np.sqrt(shared) * waves[2] + np.sqrt(1 - shared) * waves[: len(fields)])
    added *= 0.2 * 5 ** rng.random() * band_passed(raw.get_data().T, raw.info["sfreq"], BAND).std() / added.std()
    for onset in raw.annotations.onset[raw.annotations.description == "T1"]:
        added[:, (raw.times >= onset) & (raw.times < onset + 2)] /= 2
    return AddedCase(mne.io.RawArray(raw.get_data() + added, raw.info).set_annotations(raw.annotations), places)


def added_cases(data: Path, add: Any, kind: str, group: str, each: int) -> Iterator[AddedCase]:
    """Heads 1 to 5 go with the people who were tuned on, and heads 6 to 10 with the others."""
    paths = people.run_paths(data, group)
    numbers = HEADS[:5] if group == "Tuned on" else HEADS[5:]
    for i in range(each * len(paths)):
        path, other = paths[i % len(paths)], paths[(i + 3) % len(paths)]
        head = head_of(data, numbers[(i + i // len(paths)) % 5], tuple(background(path).ch_names))
        yield add(head, kind, path, other, 1000 * KINDS.index(kind) + 500 * (group == "Tuned on") + i)


class PeakScore(NamedTuple):
    """Of a result whose first peak is significant."""

    error_mm: float  # from the first peak to the nearest source
    radius_mm: float
    n_later: int  # significant peaks after the first
    n_later_held: int  # of those, the ones whose radius holds a source


def score_peaks(peaks: list[Any], true_mm: Array) -> PeakScore | None:
    significant = [peak for peak in peaks if peak.significant]
    if not significant:
        return None
    distances = np.linalg.norm(np.array([peak.mni_mm for peak in significant])[:, None] - true_mm, axis=2)
    held = distances <= np.array([peak.radius_mm for peak in significant])[:, None]
    later = held[1:].any(axis=1)
    return PeakScore(distances[0].min(), significant[0].radius_mm, len(later), later.sum())


def _radius_row(scores: list[PeakScore | None]) -> list[str]:
    errors, radii, n_later, n_later_held = np.array([score for score in scores if score]).T
    return [
        f"{len(errors)}/{len(scores)}",
        f"{np.median(errors):.0f} ({errors.max():.0f})",
        f"{np.median(radii):.0f}",
        f"{np.sum(errors <= radii)}/{len(errors)}",
        f"{n_later_held.sum():.0f}/{n_later.sum():.0f}",
    ]


def peak_scores(data: Path, group: str, each: int, **settings: Any) -> dict[tuple[str, str], list[PeakScore | None]]:
    """By command and by row. Every case is analysed under each cap; every other response is given as its average."""
    scores = defaultdict(list)
    caps = {"64": None, "24": list(CAP_24), "9 posterior": list(POSTERIOR_CAP)}
    for kind in KINDS:
        for i, case in enumerate(added_cases(data, add_response, kind, group, each)):
            for cap, pick in caps.items():
                peaks = evoked(case.data.average() if i % 2 else case.data, span=SPAN, pick=pick, **settings).peaks
                row = f"{'Any' if 'posterior' in cap else kind}, {cap}"
                scores["evoked", row].append(score_peaks(peaks, case.true_mm))
    for kind in KINDS[1:]:
        for case in added_cases(data, add_rhythm, kind, group, each):
            for cap, pick in caps.items():
                peaks = contrast(case.data, "T0", events="T1", band=BAND, pick=pick, **settings).peaks
                row = f"{'Any' if 'posterior' in cap else kind}, {cap}"
                falls = [peak for peak in peaks if peak.statistic < 0]
                scores["contrast", row].append(score_peaks(falls, case.true_mm))
    return scores


def radius_table(scores: dict[tuple[str, str], list[PeakScore | None]]) -> str:
    heading = ["", "Sources, electrodes", "Significant", "Error", "Radius", "Held", "Later peaks held"]
    ordered = sorted(scores, key=lambda key: (key[0] == "contrast", key[1].startswith("Any")))
    return table(heading, [[f"`{command}`", row, *_radius_row(scores[command, row])] for command, row in ordered])


def measure_peak_radius(data: Path) -> dict[str, str]:
    """The peaks of `evoked` and `contrast` and their radii, in real heads that they were not tuned on."""
    return {"peak-radius": radius_table(peak_scores(data, "Not tuned on", each=2))}


def cleaned_versions(case: AddedCase) -> dict[str, Any]:
    """The epochs under 24 electrodes, as users clean them. The projectors are the two strongest slow patterns."""
    epochs = case.data.copy().pick(list(CAP_24)).set_montage("colin27_1005").set_eeg_reference()
    slow = epochs.copy().filter(None, 4, method="iir").subtract_evoked().apply_baseline((None, None))
    interpolated = epochs.copy()
    electrodes_mm = HeadModel.template(CAP_24).electrodes_mm
    interpolated.info["bads"] = [CAP_24[np.linalg.norm(electrodes_mm - case.true_mm[0], axis=1).argmin()]]
    versions = {
        "As recorded": epochs,
        "Two blink projectors": epochs.copy().add_proj(mne.compute_proj_epochs(slow, n_eeg=2)).apply_proj(),
        "Nearest electrode interpolated": interpolated.interpolate_bads(),
    }
    return {name: version.set_montage(None) for name, version in versions.items()}


def measure_cleaned_peaks(data: Path) -> dict[str, str]:
    """`evoked` of one source after blink projectors, or with the nearest electrode interpolated."""
    scores = defaultdict(list)
    for case in added_cases(data, add_response, "One source", "Not tuned on", each=3):
        for name, epochs in cleaned_versions(case).items():
            scores[name].append(score_peaks(evoked(epochs, span=SPAN).peaks, case.true_mm))
    rows = [[name, *_radius_row(each)[:4]] for name, each in scores.items()]
    return {"cleaned-peaks": table(["", "Significant", "Error", "Radius", "Held"], rows)}
