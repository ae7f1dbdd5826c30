"""Left against right fist, moved or imagined: `train`'s fixed filters beside the paper's variants and CSP."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from scipy import signal

from alcmv_stream import HeadModel, Settings
from alcmv_stream.decoding import fitting
from alcmv_stream.decoding.evaluation import TrainingSet
from alcmv_stream.decoding.features import FILTER_BANDS
from alcmv_stream.decoding.fitting import select_features
from alcmv_stream.decoding.training import read_cued_data
from alcmv_stream.inverse.minimum_norm import minimum_norm_filters
from alcmv_stream.results import Array
from pages import table
from validation import CAP_24
from validation.decoders import Classifier, ClassifierFit, calibrated, csp
from validation.motor_imagery import EVENTS, RUNS, motor_runs_in, read_run

PUBLISHED = ("70.9", "75.1", "76.6", "77.2", "74.7", "", "")  # % right, in the order of `fitters`


def _paper_recipe(filters_for: Callable[[Array], Array]) -> ClassifierFit:
    """The paper's recipe: band powers of these filters, 20 chosen recursively, and a linear SVM."""

    def fitter(covariances: Array, labels: Array) -> Classifier:
        filters = filters_for(covariances)
        filters = np.broadcast_to(filters, (covariances.shape[1], *filters.shape[-2:]))
        features = fitting.log_powers(covariances, filters)
        selected = np.isin(np.arange(features.shape[1]), select_features(features, labels, 20)).astype(float)
        return fitting.FilterFit(filters, *fitting.fit_svm(features, labels, selected, penalty=30), []).logits

    return fitter


def _fit_csp(train_covs: Array, labels: Array) -> Classifier:
    """MNE's CSP with LDA, in the last band, which is 8 to 30 Hz."""

    def full_rank_uv2(covs: Array) -> Array:
        """One channel is dropped, since the average reference makes it redundant."""
        return covs[:, -1, 1:, 1:] * 1e12 + 1e-3 * np.eye(covs.shape[-1] - 1)

    classify = csp(full_rank_uv2(train_covs), labels)
    return lambda covs: classify(full_rank_uv2(covs))


def _laplacian(head: HeadModel) -> Array:
    """MNE's current source density, as a matrix (n_channels, n_channels)."""
    positions = dict(zip(head.channels, head.electrodes_mm / 1000, strict=True))
    info = mne.create_info(list(head.channels), 160.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    identity = mne.EvokedArray(np.eye(len(head.channels)), info, verbose="error")
    return np.asarray(mne.preprocessing.compute_current_source_density(identity, sphere=(0, -0.018, 0.01, 0.09)).data)


def fitters(head: HeadModel) -> dict[str, ClassifierFit]:
    n_channels = len(head.channels)
    sources = fitting.candidate_sources(head, fitting.sensorimotor_voxels(head))
    gain = (head.gain - head.gain.mean(axis=0)).transpose(1, 2, 0).astype(float)
    voxels = fitting.spread_voxels(head.positions_mm, np.arange(head.n_voxels), 200)
    plain, weighted = (minimum_norm_filters(gain, 0.01, depth)[voxels].reshape(-1, n_channels) for depth in (0, 0.8))
    laplacian = _laplacian(head)
    return {
        "Electrodes": _paper_recipe(lambda _: np.eye(n_channels)),
        "Surface Laplacian": _paper_recipe(lambda _: laplacian),
        "Minimum norm": _paper_recipe(lambda _: plain),
        "Weighted minimum norm": _paper_recipe(lambda _: weighted),
        "Beamformer": _paper_recipe(
            lambda covs: fitting.band_beamformers(covs, gain[voxels]).reshape(covs.shape[1], -1, n_channels)
        ),
        "MNE's CSP with LDA": _fit_csp,
        "Fixed filters": lambda covs, labels: fitting.fit_filters(covs, labels, sources).logits,
    }


def examples_of(data: Path, person: str, pick: tuple[str, ...] | None) -> tuple[TrainingSet, TrainingSet, HeadModel]:
    """The windows after our cleaning, for the fixed filters; those from MNE and SciPy, for the others; and the head."""
    files = [data / "eegmmidb" / f"{person}R{run:02d}.edf" for run in RUNS]
    head, cleaned, *_ = read_cued_data(files, EVENTS, Settings(pick=pick), None, False)
    rows = []
    for run, path in enumerate(files):
        raw = read_run(path)
        volts = raw.get_data(list(head.channels))
        sfreq = round(raw.info["sfreq"])
        filters = [signal.butter(3, band, "bandpass", fs=sfreq, output="sos") for band in FILTER_BANDS]
        filtered = np.array([signal.sosfilt(sos, volts - volts.mean(axis=0)) for sos in filters], np.float32)
        for cue in raw.annotations:
            if cue["description"] not in EVENTS:
                continue
            for end in np.arange(0, raw.n_times + 1, sfreq // 4):
                if 1.47 <= end / sfreq - cue["onset"] <= cue["duration"] + 0.03 and volts[:, end - 1].any():
                    window = filtered[:, :, end - sfreq : end]
                    rows.append((window @ window.transpose(0, 2, 1) / sfreq, int(cue["description"] == "T2"), 0, run))
    return cleaned, TrainingSet(*map(np.array, zip(*rows, strict=True))), head


def accuracy(examples: TrainingSet, fit: ClassifierFit, n_runs: int) -> float:
    """Each run is tested with a fit to the `n_runs` that follow it cyclically."""
    return calibrated(examples, fit, n_runs)


def measure_decoders_paper(data: Path) -> dict[str, str]:
    """Left against right fist, moved or imagined: `train`'s fixed filters beside the paper's variants and CSP."""
    percents: dict[str, dict[tuple[int, int], list[float]]] = {}  # by method, then by electrodes and training runs
    for pick in (None, CAP_24):
        for person in motor_runs_in(data / "eegmmidb"):
            cleaned, plain, head = examples_of(data, person, pick)
            for name, fit in fitters(head).items():
                examples = cleaned if name == "Fixed filters" else plain
                for n_runs in (5, 4):
                    column = percents.setdefault(name, {}).setdefault((len(head.channels), n_runs), [])
                    column.append(100 * accuracy(examples, fit, n_runs))
    headings = [f"{n_channels} electrodes, {n_runs} runs" for n_channels, n_runs in percents["Fixed filters"]]
    rows = [
        [name, published, *(f"{np.mean(column):.1f}" for column in columns.values())]
        for (name, columns), published in zip(percents.items(), PUBLISHED, strict=True)
    ]
    return {"decoders-paper": table(["% right", "Published", *headings], rows)}
