"""Where band power differs between two conditions. `docs/events.md` explains the steps."""

import functools
from dataclasses import dataclass

import numpy as np

from alcmv_stream.epochs import spectra as power
from alcmv_stream.epochs.peaks import Peak, PeakMap
from alcmv_stream.epochs.permutation import PermutationDesign, median_variance, moderated_t
from alcmv_stream.epochs.sensor_space import SensorSpace
from alcmv_stream.epochs.spectra import SegmentSpectra, compute_spectra, power_courses, segment_length, too_short
from alcmv_stream.epochs.trials import TrialSet, drop_faulty, find_artifact_trials
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED events.comparison
# Two conditions' pieces as one difference, and the reasons to doubt such a difference.


_TENSE = 3.0  # dB of muscle activity between the conditions


@dataclass(frozen=True)
class ConditionDifference:
    """From a value for each piece to one for each trial, and from those to a difference."""

    spectra: SegmentSpectra
    design: PermutationDesign

    def of_trials(self, values: Array) -> Array:
        if self.design.paired:
            return self.spectra.of_trials(values, before=False) - self.spectra.of_trials(values, before=True)
        return self.spectra.of_trials(values)

    @functools.cached_property
    def weights(self) -> Array:
        """Of the pieces in the difference."""
        return self.design.difference(self.of_trials(np.eye(len(self.spectra.trial))))

    def change_db(self, filters: Array) -> float:
        """Of the whole band's power, through one filter (n_channels,) for each part."""
        total = sum(np.square(rows @ own).sum(axis=1) for rows, own in zip(self.spectra.parts, filters, strict=True))
        return float(self.weights @ (10 * np.log10(total + 1e-300)))

    def decibels(self, parts: list[power.SubBandBeamformer], filters: list[Array]) -> Array:
        return self.of_trials(np.mean([part.decibels(own) for part, own in zip(parts, filters, strict=True)], axis=0))


def emg_warning(comparison: ConditionDifference, space: SensorSpace) -> str | None:
    rows = comparison.spectra.muscle @ space.basis.T
    levels = 10 * np.log10(np.square(rows).sum(axis=(1, 2)) + 1e-300)
    (change,), (variance,) = comparison.design.moments(comparison.of_trials(levels[:, None]))
    if abs(change) < max(_TENSE, 3 * np.sqrt(variance)):
        return None
    return (
        f"Muscle activity is {abs(change):.0f} dB {'higher' if change > 0 else 'lower'} during the events, so a "
        f"{'rise' if change > 0 else 'fall'} near the forehead, temples or neck may not be brain. "
        "Ask the person to keep the face and jaw relaxed."
    )


def block_design_warning(trials: TrialSet) -> str | None:
    """Shuffling assumes that any trial could have been of either condition."""
    order = np.lexsort(([trial.cue.t for trial in trials.items], [trial.run for trial in trials.items]))
    against = trials.against[order]
    turns = int((against[1:] != against[:-1]).sum())
    expected = 2 * against.sum() * (~against).sum() / len(against)
    if not trials.names[1] or turns > expected / 4:
        return None
    return (
        "The two conditions were recorded in long blocks, so any slow change, such as drying gel or tiredness, "
        "counts as a difference, and p is too small. Alternate the conditions."
    )


# JOINED events.contrast
# Where band power differs between two conditions. `docs/events.md` explains the steps.


_DEPTH = 20.0  # over the number of electrodes, the power of a voxel's visibility that weights its statistic
_OWN = 0.5  # of a peak's statistic, that must be left when the stronger peaks are blocked
_CANDIDATES = 4  # local maxima looked at for each peak that is wanted
# times the usual power, in the band and above it, from which a trial is left out
_BURST = 5.0
_CLENCH = 10.0


def compute_contrast(trials: TrialSet, settings: Settings, courses: bool = True) -> PeakMap:
    trials, spectra = _screened(trials, settings)
    runs = np.array([trial.run for trial in trials.items])
    design = PermutationDesign(trials.against if trials.names[1] else None, runs)
    comparison = ConditionDifference(spectra, design)
    space = SensorSpace(trials.head, trials.good, settings.deep)
    parts = power.make_sub_band_beamformers(space, spectra, settings)
    decibels = comparison.decibels(parts, [part.filters for part in parts])
    # Few electrodes cannot tell a deep voxel from the cortex above it. The prior settles such ties.
    prior = space.visibility ** min(_DEPTH / (space.rank + 1), 1.0)
    changes, variances = design.moments(decibels)
    statistics = moderated_t(changes, variances, median_variance(variances)) * prior
    null = design.null(decibels, prior)

    chosen = _distinct(space, parts, comparison, statistics, changes, settings)
    head = trials.head
    peaks = []
    filters = [power.max_change_filters(parts, spectra, i, comparison.weights, np.sign(statistics[i])) for i in chosen]
    for i, own in zip(chosen, filters, strict=True):
        voxel = int(space.voxels[space.centre(statistics, i)])
        statistic = float(statistics[i])
        change = comparison.change_db(own)  # where chance gives it the other sign, the map's own is the answer
        change = change if change * statistic > 0 else float(changes[i])
        place = head.positions_mm[voxel].copy(), head.regions[voxel]
        peaks.append(Peak(voxel, *place, statistic, null.p(statistic), change))
    times, during, against = power_courses(trials, np.array(filters), spectra.edges) if courses else (np.zeros(0),) * 3
    spans = np.array([trial.cue.span for trial in trials.items if not trial.cue.against])
    return PeakMap(
        kind="contrast",
        head=head,
        method="alcmv",
        band=settings.band,
        span=tuple(np.median(spans, axis=0).round(6).tolist()),
        names=trials.names,
        used=(len(spans), len(runs) - len(spans)),
        left_out=trials.left_out,
        bad=trials.bad,
        values=space.whole(statistics),
        threshold=null.threshold,
        peaks=peaks,
        times=times,
        courses=during,
        against_courses=against if trials.names[1] else None,
        warnings=[*trials.warnings, *filter(None, [emg_warning(comparison, space), block_design_warning(trials)])],
    ).doubted(trials.misfit)


def _screened(trials: TrialSet, settings: Settings) -> tuple[TrialSet, SegmentSpectra]:
    trials = trials.without_repeats()
    trials.require_enough()
    length = segment_length(trials, settings.band)
    trials = trials.without(too_short(trials, length), "too short")
    trials.require_enough()
    spectra = compute_spectra(trials, settings.band, length)
    fit = drop_faulty(trials, _electrode_power(spectra, spectra.parts, trials.good) if settings.reject else None)
    fit.require_enough()
    spectra = spectra.only(np.array([trial in fit.items for trial in trials.items]))
    if settings.reject:
        loud = find_artifact_trials(_electrode_power(spectra, spectra.parts, fit.good), fit.against, _BURST)
        loud |= find_artifact_trials(_electrode_power(spectra, [spectra.muscle], fit.good), fit.against, _CLENCH)
        fit = fit.without(loud, "artifact")
        spectra = spectra.only(~loud)
        fit.require_enough()
    return fit, spectra


def _electrode_power(spectra: SegmentSpectra, parts: list[Array], good: Array) -> Array:
    """(n_trials, n_channels), against the median electrode; zero at the bad ones."""
    rows = np.hstack(parts).astype(float)
    rows -= np.median(rows[:, :, good], axis=2, keepdims=True)
    return spectra.of_trials(np.square(rows).sum(axis=1)) * good


def _distinct(
    space: SensorSpace,
    parts: list[power.SubBandBeamformer],
    comparison: ConditionDifference,
    statistics: Array,
    changes: Array,
    settings: Settings,
) -> list[int]:
    """The peaks, without those that only echo a stronger one. The strongest rise and fall are both among them."""
    most = _CANDIDATES * settings.top
    found = [i for sign in (-1, 1) for i in space.summits(sign * statistics, settings.separation, most)]
    chosen: list[int] = []
    centres = {i: space.positions_mm[space.centre(statistics, i)] for i in found}
    blocked = {sign: [np.zeros((0, space.rank))] * len(parts) for sign in (-1, 1)}
    for i in sorted(found, key=lambda i: -abs(statistics[i])):
        sign = 1 if statistics[i] > 0 else -1
        if any(np.linalg.norm(centres[i] - centres[j]) < max(settings.separation, 1e-3) for j in chosen):
            continue
        if len(blocked[sign][0]) and settings.separation:
            filters = [part.filters[[i]] for part in parts]
            filters = [own - own @ rows.T @ rows for own, rows in zip(filters, blocked[sign], strict=True)]
            if comparison.design.difference(comparison.decibels(parts, filters))[0] / changes[i] < _OWN:
                continue
        chosen.append(i)
        if len(blocked[sign][0]) + 2 <= space.rank // 2:
            more = [part.changed(part.filters[i], comparison.weights) for part in parts]
            blocked[sign] = [np.linalg.qr(np.vstack(pair).T)[0].T for pair in zip(blocked[sign], more, strict=True)]
    other = [i for i in chosen if statistics[i] * statistics[chosen[0]] < 0][:1]
    if other and settings.top > 1 and other[0] not in chosen[: settings.top]:
        return chosen[: settings.top - 1] + other
    return chosen[: settings.top]
