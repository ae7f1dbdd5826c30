"""The methods on simulated EEG: exactness, false alarms, and accuracy with one or two sources."""

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream import Engine, Settings
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.dipole_fit import DipoleMethod
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import EegSimulator, MovingSource
from alcmv_stream.simulation.person import SimulatedPerson
from pages import percent, table
from validation.mne_methods import MneMethods, band_passed
from validation.trials import (
    SFREQ,
    ReferenceFilter,
    SimulatedTrial,
    correlated_pairs,
    matched_errors,
    reference_beamformer,
    run_engine,
    simulated_trials,
    source_positions,
    template_head,
    true_head,
)

WINDOW_SAMPLES = 500  # the default window
HIT_MM = 20.0  # an estimate this near its source has found it
FALSE_SOURCE_MM = 25.0  # a significant source this far from every true one is false


# Exactness


class DirectAgreement(NamedTuple):
    degrees: float  # the worst
    relative: float  # the worst, of a time course
    peak_mm: float  # the mean
    active: float  # the share of voxels on the same side of the threshold


def compare_with_direct(head: LeadField, seconds: float, every: float, **settings: object) -> DirectAgreement:
    """A rhythm that moves about, with one update checked in each stretch of `every` seconds."""
    engine = Engine(head, SFREQ, Settings.model_validate({"reject": False} | settings))  # type: ignore[arg-type]
    engine.keep_maps = True
    moving_source = MovingSource(head, SFREQ, (8, 13), 7.0)
    band_pass = ReferenceFilter(engine)
    cy = engine.cy
    n = round(every * SFREQ) // cy * cy
    length = round(engine.settings.window * SFREQ)
    angles = []
    course_errors = []
    distances = []
    active = []
    for i in range(round(seconds / every)):
        samples = moving_source.volts(n, i * every) + 0.01
        engine.process(samples[:-cy])
        (update,) = engine.process(samples[-cy:])
        window = band_pass(samples)[-length:]
        window = window[-round(engine.span * SFREQ) :]
        exact = reference_beamformer(engine, window)
        for source in update.sources:
            orientation = exact.orientations[source.voxel]
            course = np.sign(orientation @ source.orientation) * window[-cy:] @ exact.weights[source.voxel]
            # Against the course's RMS: a single sample may be as near to zero as it likes.
            course_errors.append(
                np.abs(source.moment_nam - course).max() / (window @ exact.weights[source.voxel]).std()
            )
            if exact.distinct[source.voxel]:
                angles.append(np.degrees(np.linalg.norm(np.cross(orientation, source.orientation))))
        distances.append(np.linalg.norm(head.positions_mm[exact.scores.argmax()] - update.sources[0].mni_mm))
        active.append(np.mean((exact.scores > update.threshold) == (np.asarray(update.activity) > update.threshold)))
    return DirectAgreement(max(angles), max(course_errors), float(np.mean(distances)), float(np.mean(active)))


def measure_agreement(count: int) -> dict[str, str]:
    """The accelerated beamformer against the direct one, over a long run."""
    seconds = max(1.2 * count, 12.0)  # enough for two comparisons
    runs = [compare_with_direct(template_head(), seconds, 5.0, cy=cy) for cy in (1, 5)]
    rows = [
        ["Orientation, worst", "", *(f"{run.degrees:.0e}°" for run in runs)],
        ["Time course, worst error over its RMS", "", *(f"{run.relative:.0e}" for run in runs)],
        ["Distance between the peaks, mean", "2.6 mm", *(f"{run.peak_mm:.2f} mm" for run in runs)],
        ["Active or inactive alike", "99.92 %", *(f"{100 * run.active:.4f} %" for run in runs)],
    ]
    return {"agreement": table([f"Over {0.02 * count:.0f} minutes", "Published", "cy = 1", "cy = 5"], rows)}


# False alarms


def false_alarm_rates(kind: str, seconds: float, **settings: Any) -> tuple[float, float]:
    """The share of windows with a significant source, and the share that the commonest region wins."""
    n = round(seconds * SFREQ)
    if kind == "white":
        samples = 1e-5 * np.random.default_rng(0).standard_normal((n, 24))
    elif kind == "person":
        samples = SimulatedPerson(true_head(True), SFREQ).background(n)
    else:
        samples = EegSimulator(true_head(kind == "mismatched"), SFREQ).background(n)
    start = settings.get("baseline", 0) + 3
    best = [u.sources[0] for u in run_engine(samples, cy=60, **settings) if u.t > start and u.warm]
    wins = Counter(source.region for source in best)
    return float(np.mean([source.significant for source in best])), max(wins.values()) / len(best)


# Accuracy


class TrialOutcome(NamedTuple):
    errors: Array  # mm, per true source
    correlation: float  # of the strongest source's time course with the first true one
    false_source: float  # 1 if there is one, and else 0; NaN for methods without a threshold


def our_outcome(trial: SimulatedTrial, **settings: Any) -> TrialOutcome:
    cy = 100 if issubclass(METHODS[settings["method"]], DipoleMethod) else 10  # searches are slow
    updates = run_engine(trial.scene.samples, cy=cy, **settings)[-WINDOW_SAMPLES // cy :]
    course = np.concatenate([update.sources[0].moment_nam for update in updates])
    significant = np.reshape([source.mni_mm for source in updates[-1].sources if source.significant], (-1, 1, 3))
    false_source = (np.linalg.norm(significant - trial.positions, axis=2).min(axis=1) > FALSE_SOURCE_MM).any()
    return TrialOutcome(
        matched_errors(trial.positions, source_positions(updates[-1])), _correlation(trial, course), float(false_source)
    )


def _correlation(trial: SimulatedTrial, course: Array) -> float:
    """With the true course through the same causal band-pass."""
    true = band_passed(np.c_[trial.scene.courses[0], -trial.scene.courses[0]], SFREQ)[-len(course) :, 0]
    return abs(float(np.corrcoef(true, course)[0, 1]))


@functools.cache
def _mne() -> MneMethods:
    return MneMethods(template_head())


@functools.cache
def _rest_covariance(head: Any) -> Array:
    """Of a minute of background in the same head."""
    return np.cov(band_passed(EegSimulator(head, SFREQ, 10_000).background(15_000), SFREQ).T)


@functools.cache
def _sloreta_kernel() -> Array:
    return _mne().kernel("sLORETA", _mne().modelled_background())


def mne_outcomes(trial: SimulatedTrial) -> Iterator[tuple[str, TrialOutcome]]:
    mne = _mne()
    window = band_passed(trial.scene.samples, SFREQ)[-WINDOW_SAMPLES:]
    covariance = np.cov(window.T)
    for name, weights in {
        "MNE's LCMV, with a baseline": mne.weights(mne.lcmv(covariance, _rest_covariance(trial.head)))[:, None],
        "MNE's sLORETA": _sloreta_kernel(),
    }.items():
        peaks = mne.peaks(mne.cortical_power(weights, covariance))
        course = np.linalg.svd(weights[peaks[0]] @ window.T, full_matrices=False)[2][0]
        found = list(mne.head.positions_mm[peaks])
        yield name, TrialOutcome(matched_errors(trial.positions, found), _correlation(trial, course), np.nan)


def run_trials(
    given: Iterable[SimulatedTrial], methods: Iterable[str] = METHODS, rivals: bool = True
) -> dict[str, list[TrialOutcome]]:
    outcomes = defaultdict(list)
    for trial in given:
        for method in methods:
            outcomes[f"`{method}`"].append(our_outcome(trial, method=method))
        for name, outcome in mne_outcomes(trial) if rivals else ():
            outcomes[name].append(outcome)
    return outcomes


def mean_error(outcomes: list[TrialOutcome]) -> float:
    return float(np.mean([outcome.errors[0] for outcome in outcomes]))


def share_all_found(outcomes: list[TrialOutcome]) -> float:
    return float(np.mean([outcome.errors.max() <= HIT_MM for outcome in outcomes]))


def mean_correlation(outcomes: list[TrialOutcome]) -> float:
    return float(np.mean([outcome.correlation for outcome in outcomes]))


def measure_windows(count: int) -> dict[str, str]:
    """One and two sources, and correlated pairs: every method on the same trials."""
    one = run_trials(simulated_trials(max(count * 2 // 5, 1), 1, True))
    two = run_trials(simulated_trials(max(count // 5, 1), 2, True))
    pairs = run_trials(correlated_pairs(max(count // 5, 1)))
    rows = [
        [
            name,
            f"{mean_error(one[name]):.1f}",
            f"{mean_correlation(one[name]):.2f}",
            *(percent(share_all_found(each[name])) for each in (two, pairs)),
        ]
        for name in one
    ]
    return {"simulated": table(["", "Error, mm", "r", "Two found", "Correlated pair found"], rows)}


def measure_deep(count: int) -> dict[str, str]:
    """What the adaptive noise model and the mask of the deep nuclei cost, where there is no artifact."""
    variants: dict[str, dict[str, Any]] = {
        "Default": {},
        "`deep`": {"deep": True},
        '`noise="blend"`': {"noise": "blend"},
    }
    rows = []
    for name, deep in (("Cortex", False), ("Any grey matter", True)):
        given = list(simulated_trials(2 * count, 1, True, deep=deep))
        row = [name]
        for settings in variants.values():
            found = [run_engine(trial.scene.samples, cy=100, **settings)[-1].sources[0].mni_mm for trial in given]
            row.append(f"{np.linalg.norm(np.subtract(found, [t.positions[0] for t in given]), axis=1).mean():.1f}")
        rows.append(row)
    return {"deep": table(["Mean error, mm", *variants], rows)}
