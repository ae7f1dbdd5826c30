"""Virtual electrodes, envelope, phase, triggers and coupling, on real rhythms in real heads."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, signal, stats

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.engine.stages import find_regions
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Region
from alcmv_stream.source_signals.connectivity import MAX_OVERLAP
from pages import percent, table
from validation import CAP_24
from validation.heads import real_head
from validation.rhythm_scenes import (
    ALPHA,
    SETTLE_SECONDS,
    SFREQ,
    RhythmScene,
    causal,
    laplacian,
    rhythm_scenes,
)

GROUP = "Not tuned on"
_BANDS = {"Theta": ((4.0, 8.0), 0.6), "Alpha": (ALPHA, 1.0), "Beta": ((13.0, 30.0), 2.0)}  # with the waveforms' speeds
_SETTLE = round(SETTLE_SECONDS * SFREQ)
_CERTAIN_DEG = 20
# Two regions, and a place between them
_COUPLING_SITES_MM = np.array([(-38, -22, 56), (38, -22, 56), (0, -22, 62)], float)


@functools.cache
def template() -> HeadModel:
    return HeadModel.template(list(CAP_24))


def make_engine(**settings: Any) -> Engine:
    return Engine(template(), SFREQ, Settings(**settings))


def run(samples: Array, regions: Sequence[str], band: tuple[float, float] = ALPHA, **settings: Any) -> list[Update]:
    return make_engine(band=band, regions=regions, **settings).process(samples)


def time_courses(updates: list[Update]) -> Array:
    """(n_regions, n_samples), counted from the first sample of the input."""
    courses = np.hstack([[region.moment_nam for region in update.regions or ()] for update in updates])
    return np.pad(courses, ((0, 0), (round(updates[-1].t * SFREQ) + 1 - courses.shape[1], 0)))


def correlation(course: Array, truth: Array) -> float:
    """|r| after the first seconds. One sign holds for the whole course."""
    return float(abs(np.corrcoef(course[_SETTLE:], truth[_SETTLE : len(course)])[0, 1]))


def circular_sd_and_bias(radians: Array) -> tuple[float, float]:
    resultant = np.exp(1j * radians).mean()
    return float(np.degrees(np.sqrt(-2 * np.log(abs(resultant))))), float(np.angle(resultant, deg=True))


def _mean_and_worst(values: Any, worst: Any = np.min, digits: int = 2) -> str:
    return f"{np.mean(values):.{digits}f} ({worst(values):.{digits}f})"


def _label_filters(scene: RhythmScene, conditions: Sequence[Array]) -> Iterator[dict[str, Array]]:
    """For each of these recordings, MNE's filters for the region's first principal component, as in `pca_flip`.

    They get more than ours: the scene without its sources as the baseline, and the whole recording as the data.
    """
    methods = _mne_methods()
    voxels = region_voxels(Region.model_validate(scene.region()), template())
    reference = np.eye(len(CAP_24)) - 1 / len(CAP_24)
    baseline = np.cov(reference @ causal(scene.background, ALPHA).T)
    eloreta = methods.kernel("eLORETA", baseline)[voxels].reshape(-1, len(CAP_24))
    for samples in conditions:
        cov = np.cov(reference @ causal(samples, ALPHA).T)
        found = {"MNE's LCMV": methods.weights(methods.lcmv(cov, baseline))[voxels], "MNE's eLORETA": eloreta}
        yield {name: np.linalg.eigh(rows @ cov @ rows.T)[1][:, -1] @ rows @ reference for name, rows in found.items()}


@functools.cache
def _mne_methods() -> Any:
    from validation.mne_methods import MneMethods

    return MneMethods(template(), SFREQ)


def measure_electrodes(data: Path) -> dict[str, str]:
    """The virtual electrode's correlation with a known rhythm, beside the Laplacian and MNE's label time courses."""
    scores: dict[str, list[list[float]]] = {}
    for scene in rhythm_scenes(data, GROUP):
        truth = causal(scene.waveforms[0].real, ALPHA)
        conditions = scene.samples(1), scene.samples(1, 2)
        hjorth = {"Laplacian": laplacian(template().electrodes_mm, scene.positions_mm[0])}
        for column, (samples, labels) in enumerate(zip(conditions, _label_filters(scene, conditions), strict=True)):
            filters = hjorth | labels
            courses = {"Virtual electrode": time_courses(run(samples, [scene.region()]))[0]}
            courses |= {name: causal(samples, ALPHA) @ weights for name, weights in filters.items()}
            for name, course in courses.items():
                scores.setdefault(name, [[], []])[column].append(correlation(course, truth))
    rows = [[name, *map(_mean_and_worst, columns)] for name, columns in scores.items()]
    return {"electrodes": table(["r: mean (worst)", "Alone", "Beside a source twice as strong"], rows)}


def measure_phase(data: Path) -> dict[str, str]:
    """The envelope and the phase from theta to beta, and the calibration of the phase's uncertainty."""
    rows = []
    for name, (band, speed) in _BANDS.items():
        rank_correlations = []
        errors = []
        stated = []
        for scene in rhythm_scenes(data, GROUP, 1, speed):
            updates = [update for update in run(scene.samples(1), [scene.region()], band) if update.t > SETTLE_SECONDS]
            at = np.rint([update.t * SFREQ for update in updates]).astype(int)
            values = [
                (each.envelope_nam, each.phase_deg, each.phase_sd_deg) for u in updates for each in u.regions or ()
            ]
            envelopes, phases, sds = np.array(values).T
            truth = scene.waveforms[0]
            rank_correlations.append(stats.spearmanr(envelopes, np.abs(truth[at - round(0.1 * SFREQ)]))[0])
            error = np.radians(phases) - np.angle(truth[at])
            errors.append(error + np.pi * (np.cos(error).mean() < 0))  # `measure_triggers` counts opposite poles
            stated.append(sds)
        error = np.concatenate(errors)
        sd = np.concatenate(stated)
        cells = []
        for chosen in (sd < _CERTAIN_DEG, (sd >= _CERTAIN_DEG) & (sd < 3 * _CERTAIN_DEG)):
            expected = np.sqrt(np.mean(sd[chosen] ** 2))
            cells.append(f"{expected:.0f}°, {circular_sd_and_bias(error[chosen])[0]:.0f}°")
        rows.append([name, _mean_and_worst(rank_correlations), *cells])
    heading = ["Band", "Envelope: rank correlation", "SD under 20°: stated, true", "20° to 60°: stated, true"]
    return {"phase": table(heading, rows)}


class TriggerScore(NamedTuple):
    per_minute: float
    sd_deg: float
    bias_deg: float


def score_triggers(times: Any, truth: Array) -> TriggerScore:
    """Of triggers for the phase 0, at these seconds of an analytic signal."""
    times = np.asarray(times)
    times = times[times * SFREQ < len(truth) - 1]
    per_minute = 60 * SFREQ * len(times) / len(truth)
    if len(times) < 3:
        return TriggerScore(per_minute, np.nan, np.nan)
    phases = np.interp(times * SFREQ, np.arange(len(truth)), np.unwrap(np.angle(truth)))
    return TriggerScore(per_minute, *circular_sd_and_bias(phases))


def _trigger_cells(scores: Sequence[TriggerScore]) -> list[str]:
    """Scenes whose triggers refer to the opposite pole are counted, and left out of the bias."""
    rates, sds, biases = np.array(scores).T
    known = ~np.isnan(sds)
    opposite = np.abs(biases[known]) > 90
    return [
        _mean_and_worst(rates, np.min, 0),
        _mean_and_worst(sds[known], np.max, 0),
        _mean_and_worst(np.abs(biases[known][~opposite]), np.max, 0),
        f"{opposite.sum()} of {known.sum()}",
    ]


def trigger_times(samples: Array, region: str, weights: Array | None = None, **trigger: Any) -> list[float]:
    """Our triggers. With `weights`, that fixed spatial filter takes the place of the virtual electrode."""
    engine = make_engine(band=ALPHA, regions=[region], trigger=trigger)
    if weights is not None:
        stage: Any = find_regions(engine)
        electrodes = stage._electrodes
        electrodes.weights = weights[None]
        electrodes.fit = lambda: None
    return [update.trigger.t for update in engine.process(samples) if update.trigger]


def _phastimate_times(course: Array) -> list[float]:
    """EEGPhasePy's PHASTIMATE (Zrenner et al. 2020) at 500 Hz, in the strongest half of the time."""
    from EEGPhasePy.estimators import PHASTIMATE

    sfreq = 500
    course = signal.resample_poly(course - course[0], 25, 8)
    taps = signal.firwin(81, ALPHA, fs=sfreq, pass_zero=False)
    estimator = PHASTIMATE(taps, taps, sfreq, window_len=500, window_edge=64, ar_order=15)
    power = signal.lfilter(np.ones(sfreq // 4), 1, causal(course, ALPHA, sfreq) ** 2)
    times = [0.0]
    for end in np.flatnonzero(power > np.median(power))[::2]:
        window = course[max(end - sfreq // 2, 0) : end]
        if end / sfreq >= times[-1] + 1 and estimator.predict(window - window.mean(), 0, 8):
            times.append(end / sfreq)
    return times[1:]


def pink_noise(seed: int, exponent: float, seconds: float = 60) -> Array:
    """EEG from dipoles throughout the brain and from the sensors, whose power falls as 1/f to this exponent."""
    head = template()
    rng = np.random.default_rng(seed)
    n_samples = round(seconds * SFREQ)
    amplitudes = np.maximum(fft.rfftfreq(n_samples, 1 / SFREQ), 0.3) ** (-exponent / 2)
    noise = fft.irfft(fft.rfft(rng.standard_normal((224, n_samples))) * amplitudes)
    brain = head.gain[:, rng.integers(head.n_voxels, size=200), rng.integers(3, size=200)] @ noise[24:]
    return 2e-5 * (brain / brain.std() + 0.2 * noise[:24] / noise.std()).T


def measure_triggers(data: Path) -> dict[str, str]:
    """The phase that triggers hit, beside the Laplacian and PHASTIMATE, and the triggers in noise without a peak."""
    scores: dict[str, list[TriggerScore]] = {}
    for scene in rhythm_scenes(data, GROUP):
        samples = scene.samples(1)
        hjorth = laplacian(template().electrodes_mm, scene.positions_mm[0])
        hjorth *= np.sign(hjorth @ scene.patterns[0])  # the Laplacian is told its sign
        times = {
            "Default": trigger_times(samples, scene.region()),
            "`max_sd = 18`": trigger_times(samples, scene.region(), max_sd=18),
            "Default, on a Laplacian": trigger_times(samples, scene.region(), hjorth),
            "PHASTIMATE on a Laplacian, no notice": _phastimate_times(samples @ hjorth),
        }
        for name, each in times.items():
            scores.setdefault(name, []).append(score_triggers(each, scene.waveforms[0]))
    rows = [[name, *_trigger_cells(each)] for name, each in scores.items()]
    in_noise = [len(trigger_times(pink_noise(seed, 1 + seed % 3 / 2), "occipital")) for seed in range(12)]
    rows.append(["Default, in 12 minutes of 1/f noise", f"{np.mean(in_noise):.1f}", "", "", ""])
    return {"triggers": table(["Mean (worst)", "A minute", "Circular SD, °", "Bias, °", "Opposite pole"], rows)}


def _auc(higher: Array, lower: Array) -> float:
    return float(stats.mannwhitneyu(higher, lower).statistic / (len(higher) * len(lower)))


def _couplings(samples: Array, regions: Sequence[str]) -> dict[str, Array]:
    """Ours, and mne-connectivity's from the same time courses, over windows of 4 s that do not overlap."""
    from mne_connectivity import spectral_connectivity_epochs

    updates = run(samples, regions, connectivity=True)
    courses = time_courses(updates)
    found: dict[str, list[float]] = {"Ours": [], "`imcoh`": [], "`wpli2_debiased`": []}
    for published in [update.connectivity for update in updates if update.connectivity][23::16]:
        end = round(published.t * SFREQ) + 1
        epochs = courses[:, end - round(4 * SFREQ) : end].reshape(2, 8, -1).swapaxes(0, 1)
        options = {"sfreq": SFREQ, "fmin": ALPHA[0], "fmax": ALPHA[1], "faverage": True, "verbose": "error"}
        imcoh, wpli = spectral_connectivity_epochs(
            epochs, method=["imcoh", "wpli2_debiased"], mode="fourier", **options
        )
        found["Ours"].append(published.coupling[0])
        found["`imcoh`"].append(abs(imcoh.get_data("dense")[1, 0, 0]))
        found["`wpli2_debiased`"].append(wpli.get_data("dense")[1, 0, 0])
    return {name: np.array(values) for name, values in found.items()}


def measure_coupling(data: Path) -> dict[str, str]:
    """Locked against free regions, and one strong source between them, beside mne-connectivity."""
    columns: dict[str, list[list[float]]] = {}
    pooled: dict[str, list[Array]] = {}
    for number, scene in enumerate(rhythm_scenes(data, GROUP, 1)):
        rng = np.random.default_rng(number)
        head = real_head(data, 6 + number % 5, CAP_24, _COUPLING_SITES_MM)
        patterns = np.einsum("ksc,sc->sk", head.gain, rng.standard_normal((3, 3)))
        patterns *= scene.patterns[0].std() / patterns.std(axis=1, keepdims=True)
        scene = scene._replace(patterns=patterns, positions_mm=head.positions_mm)
        lagged = scene.waveforms[[0, 0]] * np.exp(1j * np.radians([0, rng.uniform(30, 150)]))[:, None]
        conditions = [scene._replace(waveforms=lagged).samples(1, 1), scene.samples(1, 1)]
        conditions += [scene.samples(0, 0, 3), scene.background]
        locked, free, on, off = (_couplings(each, [scene.region(0), scene.region(1)]) for each in conditions)
        for name in locked:
            figures = _auc(locked[name], free[name]), _auc(on[name], off[name]), free[name].mean()
            columns.setdefault(name, []).append(list(figures))
            pooled.setdefault(name, []).extend([locked[name], free[name]])
    rows = []
    for name, values in columns.items():
        told, faked, free_mean = np.array(values).T
        agreement = np.corrcoef(np.concatenate(pooled[name]), np.concatenate(pooled["Ours"]))[0, 1]
        cells = _mean_and_worst(told), _mean_and_worst(faked, np.max), f"{free_mean.mean():.2f}", f"{agreement:.2f}"
        rows.append([name, *cells])
    heading = ["Mean (worst)", "AUC, locked against free", "AUC, source between", "Mean when free", "r with ours"]
    return {"coupling": table(heading, rows)}


def measure_leakage(data: Path) -> dict[str, str]:
    """How much of one source the other regions of the atlas carry, by their overlap with the source's own."""
    stage = find_regions(make_engine(band=ALPHA, regions="atlas"))
    assert stage is not None
    overlaps = stage.overlaps()
    names = [roi.name for roi in stage.rois]
    labels = np.array(template().regions)
    leaks = []
    for scene in rhythm_scenes(data, GROUP, 1):
        distances = np.linalg.norm(template().positions_mm - scene.positions_mm[0], axis=1)
        own = int(np.argmin([distances[labels == name].min() for name in names]))
        truth = causal(scene.waveforms[0].real, ALPHA)
        courses = time_courses(run(scene.samples(1), "atlas"))
        leaks += [(overlaps[own, i], correlation(course, truth)) for i, course in enumerate(courses) if i != own]
    overlap, r = np.array(leaks).T
    pairs = overlaps[np.triu_indices(len(names), 1)]
    rows = []
    for low, high in itertools.pairwise((0, 0.3, 0.6, MAX_OVERLAP, 1)):
        share = percent(((pairs > low) & (pairs <= high)).mean())
        rows.append([f"{low:g} to {high:g}", share, f"{np.median(r[(overlap > low) & (overlap <= high)]):.2f}"])
    return {"leakage": table(["Overlap", "Of the atlas's pairs", "Median r with the other region's source"], rows)}
