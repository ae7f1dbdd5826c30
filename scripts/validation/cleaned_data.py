"""A dipole in a real head, added to real EEG that is then cleaned as users do."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from alcmv_stream import Engine, Settings
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import EegSimulator
from pages import percent, table
from validation.heads import real_head
from validation.mne_methods import band_passed
from validation.people import DEFAULT_AMPLIFIER, PhysionetRun, median_and_worst, read_run, run_paths
from validation.tracks import ALPHA, DIPOLE_SECONDS, SITES, path_seed
from validation.trials import template_head

SNR = 1.0
_SCORED_FROM_S = 4.0
_STEP_S = 0.25


def as_raw(samples: Array, run: PhysionetRun) -> Any:
    raw = mne.io.RawArray(samples.T.copy(), mne.create_info(list(run.channels), run.sfreq, "eeg"))
    return raw.set_montage("colin27_1005")


def _ica_without_eyes(raw: Any) -> Any:
    filtered = raw.copy().filter(1.0, None)
    ica = mne.preprocessing.ICA(len(raw.ch_names) - 1, rng=0, max_iter=300)
    with warnings.catch_warnings(action="ignore"):  # FastICA seldom settles the last, Gaussian, components
        ica.fit(filtered, decim=2)
    ica.exclude = ica.find_bads_eog(filtered, ["Fp1", "Fp2", "F7", "F8"])[0]
    return ica


class Cleanings:
    """MNE's blink projectors and ICA. ICA is fitted both with the dipoles, and on the run before they were added."""

    def __init__(self, run: PhysionetRun, with_dipoles: Array) -> None:
        self._run = run
        raw = as_raw(run.samples, run).set_eeg_reference()
        self._projectors = mne.preprocessing.compute_proj_eog(raw, ch_name="Fp1", reject=None, no_proj=True)[0]
        self._earlier_ica = _ica_without_eyes(raw)
        self._own_ica = _ica_without_eyes(as_raw(with_dipoles, run).set_eeg_reference())

    def apply(self, samples: Array, nearest: str) -> Iterator[tuple[str, Any]]:
        """The name and the result of each. An array stands for a stream, whose header says nothing of cleaning."""
        raw = as_raw(samples, self._run)
        referenced = raw.copy().set_eeg_reference()
        yield "None", samples
        projected = referenced.copy().add_proj(self._projectors).apply_proj()
        yield "Two blink projectors, in a file", projected
        yield "The same, in a stream", projected.get_data().T
        yield "Eyes removed by ICA", self._own_ica.apply(referenced.copy()).get_data().T
        yield "The same, fitted before the dipole came", self._earlier_ica.apply(referenced.copy()).get_data().T
        centred = referenced.get_data().T - referenced.get_data().mean(axis=1)
        kept = np.linalg.svd(centred, full_matrices=False)[2][:12]
        yield "12 principal components", centred @ kept.T @ kept
        raw.info["bads"] = [nearest]
        yield "The nearest electrode marked as bad", raw.copy()
        yield "The nearest electrode interpolated", raw.interpolate_bads().get_data().T
        yield "The nearest lead inverted", samples * np.where(np.array(self._run.channels) == nearest, -1, 1)


def score_run(data: Path, path: Path, head_number: int) -> dict[str, Array]:
    """For each cleaning, a row for each update: its error in mm, if it is significant, and if so outside its radius."""
    run = read_run(path, DEFAULT_AMPLIFIER)
    true_head = real_head(data, head_number, run.channels, SITES)
    rng = np.random.default_rng(path_seed(path))
    simulator = EegSimulator(true_head, run.sfreq, path_seed(path))
    level = SNR * band_passed(run.samples, run.sfreq).std()
    n_samples = round(DIPOLE_SECONDS * run.sfreq)
    settings = Settings(cy=round(_STEP_S * run.sfreq))
    trials = []
    for voxel in range(true_head.n_voxels):
        pattern = simulator.dipole(voxel, rng.standard_normal(3))
        course = simulator.rhythm(n_samples, ALPHA, voxel)
        dipole = level * np.outer(course / course.std(), pattern / pattern.std())
        trials.append(run.samples[voxel * n_samples : (voxel + 1) * n_samples] + dipole)
    cleanings = Cleanings(run, np.vstack(trials))
    rows = defaultdict(list)
    for samples, place in zip(trials, true_head.positions_mm, strict=True):
        nearest = run.channels[np.linalg.norm(true_head.electrodes_mm - place, axis=1).argmin()]
        for name, cleaned in cleanings.apply(samples, nearest):
            for update in Engine(template_head(run.channels), run.sfreq, settings).process(cleaned):
                if update.t >= _SCORED_FROM_S and update.sources:
                    source = update.sources[0]
                    error = np.linalg.norm(source.mni_mm - place)
                    rows[name].append([error, source.significant, source.significant and error > source.radius_mm])
    return {name: np.array(scored) for name, scored in rows.items()}


def measure_cleaned(data: Path) -> dict[str, str]:
    """The error after projectors, ICA, interpolation and an inverted lead, in people who were not tuned on."""
    mne.set_log_level("error")
    people = [score_run(data, path, i + 1) for i, path in enumerate(run_paths(data, "Not tuned on", 4))]
    rows = []
    for name in people[0]:
        _, significant, outside = np.vstack([person[name] for person in people]).mean(axis=0)
        errors = median_and_worst((np.median(person[name][:, 0]) for person in people), np.max, "mm")
        rows.append([name, errors, percent(significant), percent(outside)])
    return {"cleaned": table(["Cleaning", "Error", "Significant", "And outside the radius"], rows)}
