"""The methods on simulated EEG: exactness, false alarms, following a jump, and accuracy with one to three sources."""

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
from pages import figure, percent, table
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
WINDOWS_S = (0.25, 0.5, 1.0, 2.0, 4.0)  # those that a jump is followed with
HIT_MM = 20.0  # an estimate this near its source has found it
FALSE_SOURCE_MM = 25.0  # a significant source this far from every true one is false


# Exactness


class DirectAgreement(NamedTuple):
    degrees: float  # the worst
    relative: float  # the worst, of a time course
    peak_mm: float  # the mean
    active: float  # the share of voxels on the same side of the threshold
    equation_16: float  # the paper's measure of the orientations' error
    equation_17: float  # and of the time courses'


def _mean_over_largest(errors: Array) -> float:
    return float(np.mean(errors / np.maximum(errors.max(axis=-1, keepdims=True), 1e-300)))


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
    orientation_differences = []
    course_differences = []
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
            orientation_differences.append(np.abs(np.abs(orientation) - np.abs(source.orientation)))
            course_differences.extend(np.abs(np.abs(source.moment_nam) - np.abs(course)))
        distances.append(np.linalg.norm(head.positions_mm[exact.scores.argmax()] - update.sources[0].mni_mm))
        active.append(np.mean((exact.scores > update.threshold) == (np.asarray(update.activity) > update.threshold)))
    ratios = _mean_over_largest(np.array(orientation_differences)), _mean_over_largest(np.array(course_differences))
    return DirectAgreement(max(angles), max(course_errors), float(np.mean(distances)), float(np.mean(active)), *ratios)


def measure_agreement(count: int) -> dict[str, str]:
    """The accelerated beamformer against the direct one, over a long run."""
    runs = [compare_with_direct(template_head(), 18.0 * count, 5.0, cy=cy) for cy in (1, 5)]
    rows = [
        ["Orientation, worst", "", *(f"{run.degrees:.0e}°" for run in runs)],
        ["Time course, worst error over its RMS", "", *(f"{run.relative:.0e}" for run in runs)],
        ["Distance between the peaks, mean", "2.6 mm", *(f"{run.peak_mm:.2f} mm" for run in runs)],
        ["Active or inactive alike", "99.92 %", *(f"{100 * run.active:.4f} %" for run in runs)],
        ["The paper's equation 16", "0.2 %", *(f"{100 * run.equation_16:.0f} %" for run in runs)],
        ["The paper's equation 17", "2 %", *(f"{100 * run.equation_17:.1f} %" for run in runs)],
    ]
    return {"agreement": table([f"Over {0.3 * count:.0f} minutes", "Published", "cy = 1", "cy = 5"], rows)}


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


def measure_background(count: int) -> dict[str, str]:
    """With no source at all: how often something is called significant, and whether one region keeps winning."""
    conditions: list[dict[str, Any]] = [{"method": method} for method in METHODS]
    conditions += [{"band": (8, 13)}, {"window": 0.5}, {"baseline": 60}]
    rows = []
    for settings in conditions:
        (key, value), *_ = settings.items()
        name = f"`{value}`" if key == "method" else f"`alcmv`, `--{key} {' '.join(map(str, np.ravel(value)))}`"
        seconds = 3.0 * count + settings.get("baseline", 0)
        runs = [false_alarm_rates(kind, seconds, **settings) for kind in ("true", "mismatched", "white", "person")]
        rows.append([name, *(f"{percent(significant, 1)} / {percent(wins)}" for significant, wins in runs)])
    heading = [
        "Significant / commonest region",
        "Brain-like, true head",
        "Brain-like, mismatched",
        "Sensor noise",
        "A simulated person",
    ]
    return {"background": table(heading, rows)}


# Following a jump


def jump_delays(window: float, count: int) -> tuple[Array, Array]:
    """Per trial: the seconds until the strongest source is within 20 mm of the new place, and the final error."""
    delays = []
    errors = []
    jump = window + 1
    for trial in simulated_trials(count, 2, True, 2 * jump):
        sources = trial.scene
        simulator = EegSimulator(trial.head, SFREQ)
        at = round(jump * SFREQ)
        for i, silent in enumerate((slice(at, None), slice(at))):
            voxel = int(np.flatnonzero((trial.head.positions_mm == trial.positions[i]).all(axis=1))[0])
            pattern = simulator.dipole(voxel, sources.orientations[i])
            sources.samples[silent] -= 1e-9 * np.outer(sources.courses[i, silent], pattern)
        after = [update for update in run_engine(sources.samples, window=window) if update.t >= jump and update.sources]
        distances_mm = np.array([np.linalg.norm(update.sources[0].mni_mm - trial.positions[1]) for update in after])
        delays.append(after[np.argmax(distances_mm <= HIT_MM)].t - jump if distances_mm.min() <= HIT_MM else np.inf)
        errors.append(distances_mm[-1])
    return np.array(delays), np.array(errors)


def measure_tracking(count: int) -> dict[str, Any]:
    """How long a source that jumps takes to be followed, and what a shorter window costs."""
    runs = [jump_delays(window, count // 2) for window in WINDOWS_S]
    delays = np.array([np.percentile(run[0], (10, 50, 90), method="nearest") for run in runs])
    drawing, (left, right) = figure(2)
    left.errorbar(WINDOWS_S, delays[:, 1], np.abs(delays[:, ::2] - delays[:, 1:2]).T, marker="o", capsize=3)
    left.set(xlabel="Window, s", ylabel="Time to follow, s", title="Median, with 10th and 90th percentiles")
    right.plot(WINDOWS_S, [run[1].mean() for run in runs], marker="o")
    right.set(xlabel="Window, s", ylabel="Mean error once settled, mm", ylim=(0, None))
    rows = [
        [
            f"{window:g} s",
            f"{delay[1]:.2f} s",
            f"{delay[2]:.2f} s",
            f"{errors.mean():.1f} mm",
            percent((errors <= HIT_MM).mean()),
        ]
        for window, delay, (_, errors) in zip(WINDOWS_S, delays, runs, strict=True)
    ]
    heading = ["Window", "Time to follow, median", "90th percentile", "Mean error, settled", "Within 20 mm"]
    return {"tracking": table(heading, rows), "jumps": drawing}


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
def _mne_from_rest(head: Any) -> dict[str, Array]:
    """What MNE makes of a minute of rest in the same head."""
    mne = _mne()
    rest = np.cov(band_passed(EegSimulator(head, SFREQ, 10_000).background(15_000), SFREQ).T)
    fixed_lcmv = mne.weights(mne.lcmv(rest, rest))[:, None]
    return {"rest": rest, "frozen": fixed_lcmv, "white": mne.kernel("sLORETA"), "noise": mne.kernel("sLORETA", rest)}


def mne_outcomes(trial: SimulatedTrial) -> Iterator[tuple[str, TrialOutcome]]:
    mne = _mne()
    from_rest = _mne_from_rest(trial.head)
    window = band_passed(trial.scene.samples, SFREQ)[-WINDOW_SAMPLES:]
    covariance = np.cov(window.T)
    for name, weights in {
        "MNE's LCMV": mne.weights(mne.lcmv(covariance))[:, None],
        "MNE's LCMV, with a baseline": mne.weights(mne.lcmv(covariance, from_rest["rest"]))[:, None],
        "MNE's LCMV, fitted once, to a baseline": from_rest["frozen"],
        "MNE's sLORETA": from_rest["white"],
        "MNE's sLORETA, with a baseline": from_rest["noise"],
    }.items():
        peaks = mne.peaks(np.einsum("vck,vck->v", weights @ covariance, weights))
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


def measure_windows(count: int) -> dict[str, Any]:
    """One, two and three sources, and correlated pairs: every method on the same trials."""
    true = run_trials(simulated_trials(count // 2, 1, False))
    one = run_trials(simulated_trials(count, 1, True))
    strong = (
        run_trials(simulated_trials(count // 2, 1, False, snr=3)),
        run_trials(simulated_trials(count // 2, 1, True, snr=3)),
    )
    several = (
        run_trials(simulated_trials(count // 2, 2, False)),
        run_trials(simulated_trials(count, 2, True)),
        run_trials(simulated_trials(count // 2, 3, True)),
    )
    pairs = run_trials(correlated_pairs(count // 2))
    drawing, (axes,) = figure()
    for name in ("`alcmv`", "`sloreta`", "`wmne`", "MNE's LCMV", "MNE's sLORETA, with a baseline"):
        ordered = np.sort([outcome.errors[0] for outcome in one[name]])
        axes.step(ordered, np.linspace(0, 100, len(ordered)), label=name.strip("`"), lw=2.5 if "alcmv" in name else 1)
    axes.set(xlim=(0, 40), xlabel="Error, mm", ylabel="Trials, %", title="One source, SNR 1, mismatched head")
    axes.legend(frameon=False)

    def false_source_rate(name: str) -> str:
        share = np.mean([outcome.false_source for outcome in one[name] + several[1][name]])
        return "" if np.isnan(share) else percent(share)

    error_cells = [[f"{mean_error(each[name]):.1f} mm" for each in (true, one)] for name in one]
    correlation_cells = [[f"{mean_correlation(each[name]):.3f}" for each in (*strong, one)] for name in one]
    heading = ["Method", "Error, true head", "Error, mismatched", "r, SNR 3, true head", "r, SNR 3, mismatched"]
    anywhere = list(simulated_trials(count, 1, True, deep=True))
    variants: dict[str, dict[str, Any]] = {
        "The default": {},
        "`deep = true`": {"deep": True},
        '`deep = true`, `noise = "blend"`': {"deep": True, "noise": "blend"},
    }
    deep = {
        name: [our_outcome(trial, method="alcmv", **settings) for trial in anywhere]
        for name, settings in variants.items()
    }
    return {
        "deep": table(
            ["`alcmv`", "Mean error", "Within 20 mm"],
            [[name, f"{mean_error(each):.1f} mm", percent(share_all_found(each))] for name, each in deep.items()],
        ),
        "one": table(
            [*heading, "r, SNR 1, mismatched"],
            [[name, *a, *b] for name, a, b in zip(one, error_cells, correlation_cells, strict=True)],
        ),
        "several": table(
            ["Method", "Two, true head", "Two, mismatched", "Three, mismatched", "Correlated pair", "A false source"],
            [
                [name, *(percent(share_all_found(each[name])) for each in (*several, pairs)), false_source_rate(name)]
                for name in one
            ],
        ),
        "errors": drawing,
    }
