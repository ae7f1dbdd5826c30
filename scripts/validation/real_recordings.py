"""Known effects in real recordings, and the simulated person beside the real ones. The tests use these."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal

from alcmv_stream import HeadModel, Settings
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.engine.session import Playback
from alcmv_stream.inverse.noise import Baseline
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import mismatched_sphere_head
from alcmv_stream.simulation.person import SimulatedPerson
from validation import CAP_24
from validation.mne_methods import band_passed
from validation.people import DEFAULT_AMPLIFIER, GROUPS, RUN_SECONDS, read_run, run_paths
from validation.trials import template_head

HAND_AREAS = ["left=-38,-22,56,20", "right=38,-22,56,20"]
POSTERIOR_Y_MM = -55  # a source behind this is at the back of the head
SETTLING_S = 1.5  # after a cue, before a region's power counts
SFREQ = 160  # of the PhysioNet recordings
BANDS = ((0.5, 4.0), (4.0, 8.0), (8.0, 13.0), (13.0, 35.0), (35.0, 55.0))
SITES = {"Forehead": ("Fp1", "Fp2"), "Temples": ("T7", "T8"), "Top": ("C3", "Cz", "C4"), "Back": ("O1", "O2")}


def subjects_with_run(data: Path, run: int) -> list[str]:
    return sorted(path.name[:4] for path in (data / "eegmmidb").glob(f"S*R{run:02d}.edf"))


def posterior_alpha_share(data: Path, person: str, baseline: bool, **given: Any) -> float:
    """The share of warm updates with eyes closed whose strongest source is at the back of the head."""
    rest = data / "eegmmidb" / f"{person}R01.edf" if baseline else None
    playback = Playback(
        data / "eegmmidb" / f"{person}R02.edf", Settings(band=(8, 13), pick=CAP_24, baseline=rest, **given)
    )
    return float(np.mean([u.sources[0].mni_mm[1] < POSTERIOR_Y_MM for u in playback.updates() if u.warm and u.sources]))


def fist_power_changes(data: Path, person: str) -> Array:
    """The change of power against rest, in dB: (left, right) fist by (left, right) hand area."""
    changes: dict[str, list[Array]] = {"T1": [], "T2": []}
    for run in (3, 7, 11):
        settings = Settings.model_validate({"band": (8, 30), "pick": CAP_24, "regions": HAND_AREAS, "cy": 8})
        playback = Playback(data / "eegmmidb" / f"{person}R{run:02d}.edf", settings)
        updates = [update for update in playback.updates() if update.warm]
        times = np.array([update.t for update in updates])
        power_db = 10 * np.log10([[region.power for region in update.regions or ()] for update in updates])
        levels: dict[str, list[Array]] = {"T0": [], "T1": [], "T2": []}
        for t, label, duration in playback.recording.markers:
            levels[label] += list(power_db[(times > t + SETTLING_S) & (times < t + duration)])
        for label in changes:
            changes[label].append(np.mean(levels[label], axis=0) - np.mean(levels["T0"], axis=0))
    return np.mean(list(changes.values()), axis=1)


def own_forward(data: Path) -> Any:
    """The MNE sample subject's forward model, on a 7 mm volume grid."""
    import mne

    folder = data / "own_head"
    surfaces = mne.read_bem_surfaces(folder / "subjects/sample/bem/sample-1280-1280-1280-bem.fif", verbose="error")
    bem = mne.make_bem_solution(surfaces, verbose="error")
    info = mne.read_evokeds(folder / "sample-ave.fif.gz", 0, verbose="error").pick("eeg", exclude=["EEG 053"]).info
    space = mne.setup_volume_source_space(pos=7.0, bem=bem, verbose="error")
    return mne.make_forward_solution(info, folder / "sample-trans.fif", space, bem, meg=False, verbose="error")


def visual_response_peak(data: Path, head: HeadModel, side: str, method: str) -> Array:
    """The strongest source of the 100 ms that end 125 ms after the stimulus.

    The baseline is drawn from the subject's noise covariance.
    """
    import mne

    channels = list(head.channels)
    folder = data / "own_head"
    evoked = mne.read_evokeds(folder / "sample-ave.fif.gz", f"{side} visual", verbose="error").pick(channels)
    noise = mne.read_cov(folder / "sample_audvis-cov.fif", verbose="error").pick_channels(channels, verbose="error")
    settings = Settings.model_validate({"method": method, "band": (1, 200), "window": 0.1, "cy": 1, "reject": False})
    drawn = np.random.default_rng(0).multivariate_normal(np.zeros(len(channels)), 1e12 * noise.data, 30_000) / 1e6
    rest = Baseline(head.channels, evoked.info["sfreq"], settings.band, drawn, np.ones(len(channels), bool))
    updates = Pipeline(head, evoked.info["sfreq"], settings, rest).process(evoked.data.T, evoked.times)
    return min(updates, key=lambda update: abs(update.t - 0.125)).sources[0].mni_mm


def band_amplitudes(samples: Array) -> Array:
    """(sites, bands): the µV RMS of the median second."""
    seconds = np.array([band_passed(samples, SFREQ, band).reshape(-1, SFREQ, len(CAP_24)) for band in BANDS])
    powers = [(seconds[..., [CAP_24.index(name) for name in site]] ** 2).mean(axis=(2, 3)) for site in SITES.values()]
    return 1e6 * np.sqrt(np.median(powers, axis=2))


def blink_statistics(samples: Array) -> tuple[float, float]:
    """How many blinks there are in a minute, and their median µV at the forehead."""
    forehead = 1e6 * (samples[:, :2].mean(axis=1) - samples.mean(axis=1))
    smooth = signal.sosfiltfilt(signal.butter(2, (0.5, 8), "bandpass", fs=SFREQ, output="sos"), forehead)
    heights = signal.find_peaks(smooth, height=50, prominence=80, distance=SFREQ // 4)[1]["peak_heights"]
    return 60 * SFREQ * len(heights) / len(samples), float(np.median(heights))


def real_and_simulated(data: Path) -> tuple[list[Array], list[Array]]:
    real = [read_run(path, DEFAULT_AMPLIFIER).samples for group in GROUPS for path in run_paths(data, group, 4)]
    heads = [mismatched_sphere_head(template_head(), seed) for seed in range(len(real))]
    simulated = [SimulatedPerson(head, SFREQ, seed).background(RUN_SECONDS * SFREQ) for seed, head in enumerate(heads)]
    return real, simulated
