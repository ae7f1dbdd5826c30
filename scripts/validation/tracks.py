"""Known dipoles added to real EEG, and the strongest source over time.

Our engine and MNE's methods both give a `SourceTrack`, so that they are scored alike.
"""

import functools
import hashlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import mne
import numpy as np

from alcmv_stream import Engine, Settings
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.forward import atlas, template
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import EegSimulator, tapered_boxcar
from validation import CAP_24
from validation.mne_methods import MneMethods, band_passed
from validation.people import DEFAULT_AMPLIFIER, AmplifierSetup, PhysionetRun, read_run
from validation.trials import in_nuclei, template_head

# MNI mm, on the right; each has a mirror image on the left.
PLACES = {
    "Frontal pole": (24, 54, 14),
    "Lateral frontal": (42, 28, 28),
    "Temporal": (56, -20, -8),
    "Hand area": (38, -22, 56),
    "Parietal": (36, -60, 44),
    "Occipital": (20, -88, 10),
}
SITES = np.array([(side * x, y, z) for x, y, z in PLACES.values() for side in (-1, 1)], float)
ALPHA = (8.0, 13.0)
BETA = (15.0, 25.0)
# seconds without a dipole, and of each dipole
LEAD_IN = 24.0
DIPOLE_SECONDS = 8.0
SETTLING_S = 2.5  # seconds from a dipole's start until updates are scored
HIT_MM = 20.0

_WINDOW_S = 2.0  # of MNE's methods, as ours
_CACHE_VERSION = 4
# Seconds between updates, to keep the run short. The default settings keep their own, of about 0.02 s.
_SLOW_METHOD_STEP_S = 0.5
_VARIANT_STEP_S = 0.1


class SourceTrack(NamedTuple):
    """One entry for each update. An update without a source has NaN as its place."""

    t: Array
    mni_mm: Array  # (n, 3)
    region: Array
    significant: Array
    radius_mm: Array
    artifact: Array

    def where(self, chosen: Array) -> Self:
        return type(self)(*(np.asarray(column)[chosen] for column in self))

    @property
    def at_rim(self) -> Array:
        """At the forehead or the temples, where muscle and eyes are mistaken for brain."""
        x, y, z = self.mni_mm.T
        return (y > 25) | ((np.abs(x) > 40) & (z < 5) & (y > -55))

    @property
    def at_back(self) -> Array:
        return self.mni_mm[:, 1] < -55

    @property
    def in_nuclei(self) -> Array:
        return in_nuclei(self.region)


def track_strongest_source(recording: PhysionetRun, head: Any = None, **settings: Any) -> SourceTrack:
    """Through the public engine, on the template unless a head is given."""
    if settings.get("method", "alcmv") != "alcmv":
        settings.setdefault("cy", round(_SLOW_METHOD_STEP_S * recording.sfreq))
    elif head or Settings(**settings) != Settings() or recording.samples.shape[1] > len(CAP_24):
        settings.setdefault("cy", round(_VARIANT_STEP_S * recording.sfreq))
    engine = Engine(head or template_head(recording.channels), recording.sfreq, Settings(**settings))
    rows = []
    for update in engine.process(recording.samples):
        if update.sources:
            top = update.sources[0]
            rows.append((update.t, top.mni_mm, top.region, top.significant, top.radius_mm, update.artifact))
        else:
            rows.append((update.t, np.full(3, np.nan), "", False, np.nan, update.artifact))
    return SourceTrack(*map(np.array, zip(*rows, strict=True)))


@functools.cache
def _mne(channels: tuple[str, ...], sfreq: float) -> MneMethods:
    return MneMethods(template_head(channels), sfreq)


def mne_tracks(recording: PhysionetRun, times: Array, baseline: float | None = None) -> dict[str, SourceTrack]:
    """The strongest voxel of MNE's LCMV and sLORETA in the window that ends at each time.

    Their noise covariance is the background that our engine starts from, and they may not pick the deep nuclei.
    Given the seconds of a `baseline` at the start, each method also runs with those as its noise covariance. The
    results are cached on disk.
    """
    head = template_head(recording.channels)
    # Rounded, so that the last bits of another computer's arithmetic do not count.
    given = np.round(1e7 * recording.samples[::50]), times, head.positions_mm.round(1), head.gain[:, ::50].round(1)
    key = (
        _CACHE_VERSION,
        mne.__version__,
        baseline,
        [hashlib.sha256((x + 0.0).tobytes()).hexdigest() for x in given],
    )
    voxels = cached_arrays("mne-tracks", key, lambda: dict(_mne_peak_voxels(recording, times, baseline)))
    never = np.zeros(len(times), bool)
    unknown = np.full(len(times), np.nan)
    regions = np.array(head.regions)
    return {
        name: SourceTrack(times, head.positions_mm[v], regions[v], never, unknown, never) for name, v in voxels.items()
    }


def _mne_peak_voxels(recording: PhysionetRun, times: Array, baseline: float | None) -> Iterator[tuple[str, Array]]:
    sfreq = recording.sfreq
    methods = _mne(recording.channels, recording.sfreq)
    passed = band_passed(recording.samples, sfreq)
    windows = [np.cov(passed[round((t - _WINDOW_S) * sfreq) : round(t * sfreq)].T) for t in times]
    noises = {"": methods.modelled_background()}
    if baseline:
        noises[", with a baseline"] = np.cov(passed[round(sfreq) : round(baseline * sfreq)].T)
    for noise_name, noise in noises.items():
        filters = (methods.weights(methods.lcmv(window, noise))[:, None] for window in windows)
        yield f"MNE's LCMV{noise_name}", np.array(list(map(methods.cortical_peak, filters, windows)))
        kernel = methods.kernel("sLORETA", noise)
        yield f"MNE's sLORETA{noise_name}", np.array([methods.cortical_peak(kernel, window) for window in windows])


class DipoleSetup(NamedTuple):
    snr: float = 0.5  # a dipole's RMS over that of the whole run in `band`, both against the average reference
    rhythms: tuple[tuple[float, float], ...] = (ALPHA, BETA)
    band: tuple[float, float] = (4.0, 40.0)


class AddedDipoles(NamedTuple):
    recording: PhysionetRun
    voxels: Array  # in the order in which they are active
    mni_mm: Array
    rhythms: Array  # of each, as an index

    def active_index(self, t: Array) -> Array:
        """Which dipole is active at each time."""
        return np.clip((t - LEAD_IN) // DIPOLE_SECONDS, 0, len(self.voxels) - 1).astype(int)

    def errors(self, track: SourceTrack) -> Array:
        """The mm from the strongest source to the active dipole, or infinity if there is no source."""
        return np.nan_to_num(np.linalg.norm(track.mni_mm - self.mni_mm[self.active_index(track.t)], axis=1), nan=np.inf)


def settled_updates(track: SourceTrack) -> SourceTrack:
    """The updates in which a dipole has been active for long enough to be scored."""
    return track.where((track.t > LEAD_IN) & ((track.t - LEAD_IN) % DIPOLE_SECONDS >= SETTLING_S))


def path_seed(path: Path) -> int:
    return zlib.crc32(path.name.encode())


@functools.cache
def mismatched_site_head(channels: tuple[str, ...], seed: int) -> LeadField:
    """The grey matter nearest to each site, under a skull that conducts twice as well and electrodes 4 mm off."""
    grey = atlas.load_atlas().grid(2.3)
    return template.mismatched_lead_field(
        channels, grey[[np.linalg.norm(grey - at, axis=1).argmin() for at in SITES]], seed
    )


def add_dipoles(recording: PhysionetRun, head: LeadField, dipoles: DipoleSetup, seed: int) -> AddedDipoles:
    """Dipoles at as many of the head's voxels as there is time for, in random order and pointing anywhere."""
    samples = recording.samples.copy()
    sfreq = recording.sfreq
    rng = np.random.default_rng(seed)
    level = dipoles.snr * band_passed(samples, sfreq, dipoles.band).std()
    voxels = rng.permutation(head.n_voxels)[: int((len(samples) / sfreq - LEAD_IN) // DIPOLE_SECONDS)]
    rhythms = (voxels + seed) % len(dipoles.rhythms)
    simulator = EegSimulator(head, sfreq, seed)
    fade = tapered_boxcar(DIPOLE_SECONDS, 0.03, sfreq)  # a step would be an artifact
    for index, (voxel, rhythm) in enumerate(zip(voxels, rhythms, strict=True)):
        pattern = simulator.dipole(voxel, rng.standard_normal(3))
        course = fade * simulator.rhythm(len(fade), dipoles.rhythms[rhythm], index)
        start = round((LEAD_IN + index * DIPOLE_SECONDS) * sfreq)
        samples[start : start + len(fade)] += level * np.outer(course / course.std(), pattern / pattern.std())
    samples = samples[: round((LEAD_IN + len(voxels) * DIPOLE_SECONDS) * sfreq)]
    return AddedDipoles(recording._replace(samples=samples), voxels, head.positions_mm[voxels], rhythms)


def add_dipoles_to_run(path: Path, dipoles: DipoleSetup, amplifier: AmplifierSetup = DEFAULT_AMPLIFIER) -> AddedDipoles:
    """The twelve sites in one person's run."""
    recording = read_run(path, amplifier)
    seed = path_seed(path)
    return add_dipoles(recording, mismatched_site_head(recording.channels, seed), dipoles, seed)


@functools.cache
def track_added_dipoles(
    path: Path, dipoles: DipoleSetup, amplifier: AmplifierSetup = DEFAULT_AMPLIFIER, **settings: Any
) -> tuple[AddedDipoles, SourceTrack]:
    """The added dipoles, and the engine's track. Sections share these, so the samples are dropped to spare memory."""
    added = add_dipoles_to_run(path, dipoles, amplifier)
    track = track_strongest_source(added.recording, band=dipoles.band, **settings)
    return added._replace(recording=added.recording._replace(samples=np.zeros(0))), track


def hit_rate(added: AddedDipoles, track: SourceTrack) -> float:
    """The share of settled updates whose strongest source is near the dipole."""
    return float(np.mean(added.errors(settled_updates(track)) <= HIT_MM))
