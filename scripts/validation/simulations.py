"""One, two and three sources, and correlated pairs: every method on the same trials."""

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

# JOINED validation.agreement
# The accelerated beamformer against the direct one, over a long run.


class Agreement(NamedTuple):
    degrees: float  # the worst
    relative: float  # the worst, of a time course
    peak_mm: float  # the mean
    active: float  # the share of voxels on the same side of the threshold
    equation_16: float
    equation_17: float


def _over_largest(errors: Array) -> float:
    return float(np.mean(errors / np.maximum(errors.max(axis=-1, keepdims=True), 1e-300)))


def compare_with_direct(head: LeadField, seconds: float, every: float, **settings: object) -> Agreement:
    """A rhythm that moves about, with one update checked in each stretch of `every` seconds."""
    engine = Engine(head, SFREQ, Settings.model_validate({"reject": False} | settings))  # type: ignore[arg-type]
    engine.keep_maps = True
    tour = MovingSource(head, SFREQ, (8, 13), 7.0)
    passed = ReferenceFilter(engine)
    cy = engine.cy
    n = round(every * SFREQ) // cy * cy
    length = round(engine.settings.window * SFREQ)
    angles = []
    relatives = []
    distances = []
    active = []
    turns = []
    differences = []
    for i in range(round(seconds / every)):
        samples = tour.volts(n, i * every) + 0.01
        engine.process(samples[:-cy])
        (update,) = engine.process(samples[-cy:])
        window = passed(samples)[-length:]
        window = window[-round(engine.span * SFREQ) :]
        exact = reference_beamformer(engine, window)
        for source in update.sources:
            orientation = exact.orientations[source.voxel]
            course = np.sign(orientation @ source.orientation) * window[-cy:] @ exact.weights[source.voxel]
            # Against the course's RMS: a single sample may be as near to zero as it likes.
            relatives.append(np.abs(source.moment_nam - course).max() / (window @ exact.weights[source.voxel]).std())
            if exact.distinct[source.voxel]:
                angles.append(np.degrees(np.linalg.norm(np.cross(orientation, source.orientation))))
            turns.append(np.abs(np.abs(orientation) - np.abs(source.orientation)))
            differences.extend(np.abs(np.abs(source.moment_nam) - np.abs(course)))
        distances.append(np.linalg.norm(head.positions_mm[exact.scores.argmax()] - update.sources[0].mni_mm))
        active.append(np.mean((exact.scores > update.threshold) == (np.asarray(update.activity) > update.threshold)))
    ratios = _over_largest(np.array(turns)), _over_largest(np.array(differences))
    return Agreement(max(angles), max(relatives), float(np.mean(distances)), float(np.mean(active)), *ratios)


def measure_agreement(count: int) -> dict[str, str]:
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


# JOINED validation.background
# With no source at all: how often something is called significant, and whether one region keeps winning.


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


# JOINED validation.tracking
# How long a source that jumps takes to be followed, and what a shorter window costs.


WINDOWS = (0.25, 0.5, 1.0, 2.0, 4.0)


def jump_delays(window: float, count: int) -> tuple[Array, Array]:
    """Per trial: the seconds until the strongest source is within 20 mm of the new place, and the final error."""
    delays = []
    errors = []
    jump = window + 1
    for trial in simulated_trials(count, 2, True, 2 * jump):
        made = trial.scene
        simulator = EegSimulator(trial.head, SFREQ)
        at = round(jump * SFREQ)
        for i, silent in enumerate((slice(at, None), slice(at))):
            voxel = int(np.flatnonzero((trial.head.positions_mm == trial.positions[i]).all(axis=1))[0])
            pattern = simulator.dipole(voxel, made.orientations[i])
            made.samples[silent] -= 1e-9 * np.outer(made.courses[i, silent], pattern)
        after = [update for update in run_engine(made.samples, window=window) if update.t >= jump and update.sources]
        apart = np.array([np.linalg.norm(update.sources[0].mni_mm - trial.positions[1]) for update in after])
        delays.append(after[np.argmax(apart <= 20)].t - jump if apart.min() <= 20 else np.inf)
        errors.append(apart[-1])
    return np.array(delays), np.array(errors)


def measure_tracking(count: int) -> dict[str, Any]:
    runs = [jump_delays(window, count // 2) for window in WINDOWS]
    delays = np.array([np.percentile(run[0], (10, 50, 90), method="nearest") for run in runs])
    drawing, (left, right) = figure(2)
    left.errorbar(WINDOWS, delays[:, 1], np.abs(delays[:, ::2] - delays[:, 1:2]).T, marker="o", capsize=3)
    left.set(xlabel="Window, s", ylabel="Time to follow, s", title="Median, with 10th and 90th percentiles")
    right.plot(WINDOWS, [run[1].mean() for run in runs], marker="o")
    right.set(xlabel="Window, s", ylabel="Mean error once settled, mm", ylim=(0, None))
    rows = [
        [
            f"{window:g} s",
            f"{delay[1]:.2f} s",
            f"{delay[2]:.2f} s",
            f"{errors.mean():.1f} mm",
            percent((errors <= 20).mean()),
        ]
        for window, delay, (_, errors) in zip(WINDOWS, delays, runs, strict=True)
    ]
    heading = ["Window", "Time to follow, median", "90th percentile", "Mean error, settled", "Within 20 mm"]
    return {"tracking": table(heading, rows), "jumps": drawing}


# JOINED validation.windows
# One, two and three sources, and correlated pairs: every method on the same trials.


LENGTH = 500  # samples: the default window
ASTRAY = 25.0  # mm from every true source


class TrialOutcome(NamedTuple):
    errors: Array  # mm, per true source
    correlation: float  # of the strongest source's time course with the first true one
    false: float  # whether a significant source lies astray; NaN for methods without a threshold


def our_outcome(trial: SimulatedTrial, **settings: Any) -> TrialOutcome:
    cy = 100 if issubclass(METHODS[settings["method"]], DipoleMethod) else 10  # searches are slow
    updates = run_engine(trial.scene.samples, cy=cy, **settings)[-LENGTH // cy :]
    course = np.concatenate([update.sources[0].moment_nam for update in updates])
    significant = np.reshape([source.mni_mm for source in updates[-1].sources if source.significant], (-1, 1, 3))
    false = (np.linalg.norm(significant - trial.positions, axis=2).min(axis=1) > ASTRAY).any()
    return TrialOutcome(
        matched_errors(trial.positions, source_positions(updates[-1])), _correlation(trial, course), float(false)
    )


def _correlation(trial: SimulatedTrial, course: Array) -> float:
    """With the true course through the same causal band-pass."""
    true = band_passed(np.c_[trial.scene.courses[0], -trial.scene.courses[0]], SFREQ)[-len(course) :, 0]
    return abs(float(np.corrcoef(true, course)[0, 1]))


@functools.cache
def _mne() -> MneMethods:
    return MneMethods(template_head())


@functools.cache
def _at_rest(head: Any) -> dict[str, Array]:
    """What MNE makes of a minute of rest in the same head."""
    mne = _mne()
    rest = np.cov(band_passed(EegSimulator(head, SFREQ, 10_000).background(15_000), SFREQ).T)
    frozen = mne.weights(mne.lcmv(rest, rest))[:, None]
    return {"rest": rest, "frozen": frozen, "white": mne.kernel("sLORETA"), "noise": mne.kernel("sLORETA", rest)}


def mne_outcomes(trial: SimulatedTrial) -> Iterator[tuple[str, TrialOutcome]]:
    mne = _mne()
    known = _at_rest(trial.head)
    window = band_passed(trial.scene.samples, SFREQ)[-LENGTH:]
    covariance = np.cov(window.T)
    for name, weights in {
        "MNE's LCMV": mne.weights(mne.lcmv(covariance))[:, None],
        "MNE's LCMV, with a baseline": mne.weights(mne.lcmv(covariance, known["rest"]))[:, None],
        "MNE's LCMV, fitted once, to a baseline": known["frozen"],
        "MNE's sLORETA": known["white"],
        "MNE's sLORETA, with a baseline": known["noise"],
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
    return float(np.mean([outcome.errors.max() <= 20 for outcome in outcomes]))


def mean_correlation(outcomes: list[TrialOutcome]) -> float:
    return float(np.mean([outcome.correlation for outcome in outcomes]))


def measure_windows(count: int) -> dict[str, Any]:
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

    def false(name: str) -> str:
        share = np.mean([outcome.false for outcome in one[name] + several[1][name]])
        return "" if np.isnan(share) else percent(share)

    errors_of = [[f"{mean_error(each[name]):.1f} mm" for each in (true, one)] for name in one]
    courses_of = [[f"{mean_correlation(each[name]):.3f}" for each in (*strong, one)] for name in one]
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
            [[name, *a, *b] for name, a, b in zip(one, errors_of, courses_of, strict=True)],
        ),
        "several": table(
            ["Method", "Two, true head", "Two, mismatched", "Three, mismatched", "Correlated pair", "A false source"],
            [
                [name, *(percent(share_all_found(each[name])) for each in (*several, pairs)), false(name)]
                for name in one
            ],
        ),
        "errors": drawing,
    }
