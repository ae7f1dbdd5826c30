"""Left against right fist, moved or imagined: `train`'s fixed filters beside the paper's variants and CSP."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from alcmv_stream import HeadModel, Settings
from alcmv_stream.decoding import fitting
from alcmv_stream.decoding.evaluation import TrainingSet
from alcmv_stream.decoding.features import FILTER_BANDS
from alcmv_stream.decoding.fitting import select_features
from alcmv_stream.decoding.training import read_cued_data
from alcmv_stream.forward.channel_names import canonical_name
from alcmv_stream.inverse.minimum_norm import minimum_norm_filters
from alcmv_stream.results import Array
from pages import table
from validation import CAP_24
from validation.motor_imagery import motor_runs_in

RUNS = (3, 4, 7, 8, 11, 12)
Fitter = Callable[[Array, Array], Callable[[Array], Array]]


def _papers(filters_for: Callable[[Array], Array]) -> Fitter:
    """The paper's recipe: band powers of these filters, 20 chosen recursively, and a linear SVM."""

    def fitter(covariances: Array, labels: Array) -> Callable[[Array], Array]:
        filters = filters_for(covariances)
        filters = np.broadcast_to(filters, (covariances.shape[1], *filters.shape[-2:]))
        features = fitting.log_powers(covariances, filters)
        emphasis = np.isin(np.arange(features.shape[1]), select_features(features, labels, 20)).astype(float)
        return fitting.FilterFit(filters, *fitting.fit_svm(features, labels, emphasis, penalty=30), []).logits

    return fitter


def _csp(covariances: Array, labels: Array) -> Callable[[Array], Array]:
    """MNE's CSP at 8 to 30 Hz, with six components, and LDA."""
    import mne
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.pipeline import make_pipeline

    def epochs(windows: Array) -> Array:
        """Signals with exactly these covariances, which is all that CSP looks at, without the reference."""
        root = np.linalg.cholesky(windows[:, -1, 1:, 1:] * 1e12 + 1e-3 * np.eye(windows.shape[-1] - 1))
        return np.concatenate([root, -root], axis=2)

    mne.set_log_level("error")
    pipeline = make_pipeline(mne.decoding.CSP(6, rank="full"), LinearDiscriminantAnalysis()).fit(
        epochs(covariances), labels
    )
    return lambda windows: np.asarray(pipeline.predict_proba(epochs(windows)))


def _laplacian(head: HeadModel) -> Array:
    import mne

    info = mne.create_info(list(head.channels), 160.0, "eeg")
    info.set_montage(
        mne.channels.make_dig_montage(
            dict(zip(head.channels, head.electrodes_mm / 1000, strict=True)), coord_frame="head"
        )
    )
    unit = mne.EvokedArray(np.eye(len(head.channels)), info, verbose="error")
    return np.asarray(mne.preprocessing.compute_current_source_density(unit, sphere=(0, -0.018, 0.01, 0.09)).data)


def fitters(head: HeadModel) -> dict[str, Fitter]:
    k = len(head.channels)
    sources = fitting.candidate_sources(head, fitting.sensorimotor_voxels(head))
    gain = (head.gain - head.gain.mean(axis=0)).transpose(1, 2, 0).astype(float)
    voxels = fitting.spread_voxels(head.positions_mm, np.arange(head.n_voxels), 200)
    plain, weighted = (minimum_norm_filters(gain, 0.01, depth)[voxels].reshape(-1, k) for depth in (0, 0.8))
    laplacian = _laplacian(head)
    return {
        "Electrodes": _papers(lambda _: np.eye(k)),
        "Surface Laplacian": _papers(lambda _: laplacian),
        "Minimum norm": _papers(lambda _: plain),
        "Weighted minimum norm": _papers(lambda _: weighted),
        "Beamformer": _papers(lambda seen: fitting.band_beamformers(seen, gain[voxels]).reshape(seen.shape[1], -1, k)),
        "MNE's CSP with LDA": _csp,
        "Fixed filters": lambda seen, labels: fitting.fit_filters(seen, labels, sources).logits,
    }


def examples_of(data: Path, person: str, pick: tuple[str, ...] | None) -> tuple[TrainingSet, TrainingSet, HeadModel]:
    """The windows as Fixed filters sees them, and as MNE and SciPy give them without our cleaning, for the others."""
    import mne

    files = [data / "eegmmidb" / f"{person}R{run:02d}.edf" for run in RUNS]
    head, ours, *_ = read_cued_data(files, {"T1": "left", "T2": "right"}, Settings(pick=pick), None, False)
    rows = []
    for run, path in enumerate(files):
        raw = mne.io.read_raw_edf(path, verbose="error").rename_channels(canonical_name)
        volts = raw.get_data(list(head.channels))
        rate = round(raw.info["sfreq"])
        filters = (signal.butter(3, band, "bandpass", fs=rate, output="sos") for band in FILTER_BANDS)
        passed = np.array([signal.sosfilt(sos, volts - volts.mean(axis=0)) for sos in filters], np.float32)
        for cue in (note for note in raw.annotations if note["description"] != "T0"):
            for end in np.arange(0, raw.n_times + 1, rate // 4):
                if 1.47 <= end / rate - cue["onset"] <= cue["duration"] + 0.03 and volts[:, end - 1].any():
                    window = passed[:, :, end - rate : end]
                    rows.append((window @ window.transpose(0, 2, 1) / rate, int(cue["description"] == "T2"), 0, run))
    return ours, TrainingSet(*map(np.array, zip(*rows, strict=True))), head


def accuracy(examples: TrainingSet, fitter: Fitter, n_runs: int) -> float:
    """Each run in turn is judged by a decoder trained on the `n_runs` that follow it, round the circle."""
    covariances, labels, _, runs = examples
    right = []
    for run in range(len(RUNS)):
        seen = ((runs - run - 1) % len(RUNS)) < n_runs
        out = runs == run
        right += list(fitter(covariances[seen], labels[seen])(covariances[out]).argmax(axis=1) == labels[out])
    return float(np.mean(right))


def measure_decoders_paper(data: Path) -> dict[str, str]:
    results: dict[str, dict[tuple[int, int], list[float]]] = {}
    for pick in (None, CAP_24):
        for person in motor_runs_in(data / "eegmmidb"):
            ours, plain, head = examples_of(data, person, pick)
            for name, fitter in fitters(head).items():
                for n_runs in (5, 4):
                    column = results.setdefault(name, {}).setdefault((len(head.channels), n_runs), [])
                    column.append(100 * accuracy(ours if name == "Fixed filters" else plain, fitter, n_runs))
    published = ("70.9", "75.1", "76.6", "77.2", "74.7", "", "")
    heading = [f"{k} electrodes, {n} runs" for k, n in results["Fixed filters"]]
    rows = [
        [name, paper, *(f"{np.mean(column):.1f}" for column in columns.values())]
        for (name, columns), paper in zip(results.items(), published, strict=True)
    ]
    return {"decoders-paper": table(["% right", "Published", *heading], rows)}
