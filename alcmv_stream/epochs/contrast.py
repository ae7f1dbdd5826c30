"""Where band power differs between two conditions. `docs/events.md` explains the steps."""

import functools
from dataclasses import dataclass

import numpy as np

from alcmv_stream.epochs.dipoles import DipolePosterior, error_whitener
from alcmv_stream.epochs.peaks import ALPHA, Peak, PeakMap
from alcmv_stream.epochs.permutation import PermutationDesign, median_variance, moderated_t
from alcmv_stream.epochs.sensor_space import SensorSpace
from alcmv_stream.epochs.spectra import (
    SegmentSpectra,
    SubBandBeamformer,
    change_pattern,
    compute_spectra,
    make_sub_band_beamformers,
    max_change_filters,
    power_courses,
    segment_length,
    too_short,
)
from alcmv_stream.epochs.trials import TrialSet, drop_faulty, find_artifact_trials
from alcmv_stream.inverse.lcmv import cholesky_whitener
from alcmv_stream.results import WHOLE_BRAIN_MM, Array
from alcmv_stream.settings import Settings

# Tuned with the method as a whole, on the five people of eegmmidb/.
_DEPTH_PRIOR = 20.0  # over the number of electrodes, the exponent of the visibility that weights a voxel's statistic
_MIN_UNBLOCKED = 0.5  # of a peak's change, that must be left when the stronger peaks are blocked

# Chosen, not fitted.
_PATTERN_LOADING = 0.05  # of the noise in a peak's scalp pattern
_CANDIDATES = 4  # local maxima that are examined for each peak that is wanted
_ARTIFACT_FACTOR = 5.0  # times the usual power in the band, from which a trial is left out
_EMG_ARTIFACT_FACTOR = 10.0  # the same in the muscle's band
_EMG_WARNING_DB = 3.0  # between the conditions
_MIN_ALTERNATION = 0.25  # of the changes of condition that a random order would have


@dataclass(frozen=True)
class ConditionDifference:
    """From a value for each segment to one for each trial, and from those to the difference between conditions."""

    spectra: SegmentSpectra
    design: PermutationDesign

    def per_trial(self, values: Array) -> Array:
        """(n_trials, ...) from (n_segments, ...). Against the time before the event, each is already a difference."""
        if self.design.paired:
            return self.spectra.trial_means(values, before=False) - self.spectra.trial_means(values, before=True)
        return self.spectra.trial_means(values)

    @functools.cached_property
    def segment_weights(self) -> Array:
        """(n_segments,): the difference is the sum of the segments' values times these."""
        return self.design.difference(self.per_trial(np.eye(len(self.spectra.trial))))

    def change_db(self, filters: Array) -> float:
        """Of the whole band's power, through `filters` (n_sub_bands, n_channels)."""
        pairs = zip(self.spectra.sub_bands, filters, strict=True)
        power = sum(np.square(rows @ weights).sum(axis=1) for rows, weights in pairs)
        return float(self.segment_weights @ (10 * np.log10(power + 1e-300)))

    def power_db(self, beamformers: list[SubBandBeamformer], filters: list[Array]) -> Array:
        """(n_trials, n_voxels), averaged over the sub-bands, each with its `filters` (n_voxels, 3, rank)."""
        levels = [beamformer.power_db(weights) for beamformer, weights in zip(beamformers, filters, strict=True)]
        return self.per_trial(np.mean(levels, axis=0))


def compute_contrast(trials: TrialSet, settings: Settings, courses: bool = True) -> PeakMap:
    """The map of the moderated t of log power, and its peaks. Without `courses`, they get no time courses."""
    # 1. Spectra of the trials that are fit to use.
    trials, spectra = _clean_spectra(trials, settings)
    has_second_condition = bool(trials.names[1])
    runs = np.array([trial.run for trial in trials.items])
    design = PermutationDesign(trials.against if has_second_condition else None, runs)
    difference = ConditionDifference(spectra, design)

    # 2. Each trial's power at every voxel, through filters that are common to both conditions.
    space = SensorSpace(trials.head, trials.good, settings.deep, trials.removed)
    beamformers = make_sub_band_beamformers(space, spectra, settings)
    power_db = difference.power_db(beamformers, [beamformer.filters for beamformer in beamformers])

    # 3. The statistic. Few electrodes cannot tell a deep voxel from the cortex above it; the prior settles such ties.
    prior = space.visibility ** min(_DEPTH_PRIOR / (space.rank + 1), 1.0)
    changes, variances = design.estimate(power_db)
    statistics = moderated_t(changes, variances, median_variance(variances)) * prior
    null = design.null(power_db, prior)

    # 4. The peaks, each with the change of its own dipole.
    head = trials.head
    peaks = []
    peak_filters = []
    for i in _distinct_peaks(space, beamformers, difference, statistics, changes, settings):
        statistic = float(statistics[i])
        filters = max_change_filters(beamformers, spectra, i, difference.segment_weights, np.sign(statistic))
        change_db = difference.change_db(filters)
        if change_db * statistic <= 0:  # chance has given it the other sign
            change_db = float(changes[i])
        voxel = int(space.voxels[space.peak_centre(statistics, i)])
        position = head.positions_mm[voxel].copy()
        p = null.p(statistic)
        radius = WHOLE_BRAIN_MM if p >= ALPHA or trials.low_rank else _radius_mm(space, difference, filters, position)
        peaks.append(Peak(voxel, position, head.regions[voxel], statistic, p, change_db, radius))
        peak_filters.append(filters)

    times = during = against = np.zeros(0)
    if courses:
        times, during, against = power_courses(trials, np.array(peak_filters), spectra.edges)
    spans = np.array([trial.timing.span for trial in trials.items if not trial.timing.against])
    warnings = filter(None, [emg_warning(difference, space), block_design_warning(trials)])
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
        values=space.full_map(statistics),
        threshold=null.threshold,
        peaks=peaks,
        times=times,
        courses=during,
        against_courses=against if has_second_condition else None,
        warnings=[*trials.warnings, *warnings],
        trial_faults=trials.trial_faults,
    ).with_montage_warning(trials.montage_warning)


def _clean_spectra(trials: TrialSet, settings: Settings) -> tuple[TrialSet, SegmentSpectra]:
    """The trials that are left after every kind of rejection, and their spectra."""
    trials = trials.drop_duplicates()
    trials.require_enough()
    length = segment_length(trials, settings.band)
    trials = trials.drop(too_short(trials, length), "too short")
    trials.require_enough()
    spectra = compute_spectra(trials, settings.band, length, settings.notch)

    power = _electrode_power(spectra, spectra.sub_bands, trials.good) if settings.reject else None
    kept = drop_faulty(trials, power)
    kept.require_enough()
    spectra = spectra.select(np.array([trial in kept.items for trial in trials.items]))
    if not settings.reject:
        return kept, spectra

    band_power = _electrode_power(spectra, spectra.sub_bands, kept.good)
    emg_power = _electrode_power(spectra, [spectra.emg], kept.good)
    artifacts = find_artifact_trials(band_power, kept.against, _ARTIFACT_FACTOR)
    artifacts |= find_artifact_trials(emg_power, kept.against, _EMG_ARTIFACT_FACTOR)
    kept = kept.drop(artifacts, "artifact")
    kept.require_enough()
    return kept, spectra.select(~artifacts)


def _electrode_power(spectra: SegmentSpectra, bands: list[Array], good: Array) -> Array:
    """(n_trials, n_channels), referenced to the median electrode; zero at the bad ones."""
    rows = np.hstack(bands).astype(float)
    rows -= np.median(rows[:, :, good], axis=2, keepdims=True)
    return spectra.trial_means(np.square(rows).sum(axis=1)) * good


def _distinct_peaks(
    space: SensorSpace,
    beamformers: list[SubBandBeamformer],
    difference: ConditionDifference,
    statistics: Array,
    changes: Array,
    settings: Settings,
) -> list[int]:
    """The local maxima that are no side lobe of a stronger one. The strongest rise and fall are both among them."""
    n_candidates = _CANDIDATES * settings.top
    candidates = [
        i for sign in (-1, 1) for i in space.local_maxima(sign * statistics, settings.separation, n_candidates)
    ]
    centres = {i: space.positions_mm[space.peak_centre(statistics, i)] for i in candidates}
    # For falls and for rises, and in each sub-band: orthonormal rows that span the stronger peaks' sources.
    blocked = {sign: [np.zeros((0, space.rank))] * len(beamformers) for sign in (-1, 1)}
    chosen: list[int] = []
    for i in sorted(candidates, key=lambda i: -abs(statistics[i])):
        if any(np.linalg.norm(centres[i] - centres[j]) < max(settings.separation, 1e-3) for j in chosen):
            continue
        sign = 1 if statistics[i] > 0 else -1
        n_blocked = len(blocked[sign][0])
        if n_blocked and settings.separation:
            filters = [beamformer.filters[[i]] for beamformer in beamformers]
            filters = [weights - weights @ rows.T @ rows for weights, rows in zip(filters, blocked[sign], strict=True)]
            (unblocked,) = difference.design.difference(difference.power_db(beamformers, filters))
            if unblocked / changes[i] < _MIN_UNBLOCKED:
                continue
        chosen.append(i)
        if n_blocked + 2 <= space.rank // 2:
            added = [beamformer.changing_subspace(i, difference.segment_weights) for beamformer in beamformers]
            blocked[sign] = [np.linalg.qr(np.vstack(pair).T)[0].T for pair in zip(blocked[sign], added, strict=True)]

    top = chosen[: settings.top]
    opposite = next((i for i in chosen if statistics[i] * statistics[chosen[0]] < 0), None)
    if opposite is not None and settings.top > 1 and opposite not in top:
        top[-1] = opposite
    return top


def _radius_mm(space: SensorSpace, difference: ConditionDifference, filters: Array, position_mm: Array) -> float:
    """From the posterior of the sources that explain the scalp pattern of this peak's change.

    So it is wide where a beamformer has merged two sources, or the depth prior has drawn a peak off its source.
    """
    pattern, noise_cov = change_pattern(difference.spectra, filters, difference.segment_weights)
    patterns = (space.basis @ pattern)[None]
    noise_cov = space.basis @ noise_cov @ space.basis.T
    whitener = cholesky_whitener(noise_cov + _PATTERN_LOADING * space.noise_model(noise_cov, None))
    whitener = error_whitener(space, whitener, patterns @ whitener.T) @ whitener
    return DipolePosterior(space, whitener, patterns @ whitener.T).radius_mm(position_mm)


def emg_warning(difference: ConditionDifference, space: SensorSpace) -> str | None:
    """A warning if muscle activity differs between the conditions, by much and by three standard errors."""
    rows = difference.spectra.emg @ space.basis.T
    levels = 10 * np.log10(np.square(rows).sum(axis=(1, 2)) + 1e-300)
    (change,), (variance,) = difference.design.estimate(difference.per_trial(levels[:, None]))
    if abs(change) < max(_EMG_WARNING_DB, 3 * np.sqrt(variance)):
        return None
    return (
        f"Muscle activity is {abs(change):.0f} dB {'higher' if change > 0 else 'lower'} during the events, so a "
        f"{'rise' if change > 0 else 'fall'} near the forehead, temples or neck may not be brain. "
        "Ask the person to keep the face and jaw relaxed."
    )


def block_design_warning(trials: TrialSet) -> str | None:
    """A warning if the conditions seldom alternate. Permutation assumes that any trial could have been of either."""
    order = np.lexsort(([trial.timing.t for trial in trials.items], [trial.run for trial in trials.items]))
    against = trials.against[order]
    n_changes = int((against[1:] != against[:-1]).sum())
    expected = 2 * against.sum() * (~against).sum() / len(against)
    if not trials.names[1] or n_changes > _MIN_ALTERNATION * expected:
        return None
    return (
        "The two conditions were recorded in long blocks, so any slow change, such as drying gel or tiredness, "
        "counts as a difference, and p is too small. Alternate the conditions."
    )
