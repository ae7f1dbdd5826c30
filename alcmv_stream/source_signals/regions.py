"""The stage that gives each chosen region its band power, virtual electrode, envelope and phase."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from alcmv_stream._kernels import regions as kernels
from alcmv_stream._kernels.jit import direct, single_threaded_blas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.inverse.noise import Baseline, ChannelProjector, NoiseModel, compute_whitening, median_variance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.preprocessing.timing import ARTIFACT_LEAD_S
from alcmv_stream.results import Array, RegionSignal, Update
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals import virtual_electrodes
from alcmv_stream.source_signals.connectivity import ConnectivityStage, overlap_warnings, pattern_overlaps
from alcmv_stream.source_signals.phase import (
    AnalyticFilters,
    FrequencyResponse,
    phase_sd_deg,
)
from alcmv_stream.source_signals.virtual_electrodes import MIN_SEGMENT_S, SEGMENT_S, VirtualElectrodes, segment_spectrum

# These define a region's `power`, which stored protocols depend on. All were chosen, not fitted.
REGION_LOADING = 0.7  # of the noise; lighter than for the sources' time courses, as a region must block its neighbours
PATTERN_COVERAGE = 0.85  # of the power of a region's dipoles, that its patterns span
_MAX_NOISE_GAIN = 2.0  # times the usual noise: an output that artifacts raise beyond it is attenuated to it
_POWER_REFIT_S = 0.1
_FITS_PER_NOISE_UPDATE = 2
_NOISE_FIT_LOADING = 0.05  # of the median variance of the covariance that the noise is fitted to
_BASELINE_WINDOWS = 200  # at most, whose powers describe a baseline
_MAX_VOXELS = 1000  # of a region, that its patterns are taken from

# These are of the virtual electrodes. All were chosen, not fitted.
_REFIT_S = 1.0
_REFITS_PER_FIR_FIT = 3
_START_S = 5.0  # during which all filters are refitted more often:
_FIRST_REFIT_S = 0.4
_ELECTRODE_FADE_S = 0.1
_REGIONS_PER_SCAN = 23  # in one update
_REGIONS_PER_FIR_FIT = 14
_SETTLE_SHARE = 0.8  # of the FIR filters' span must follow an artifact; their older taps are small


class RegionOfInterest(NamedTuple):
    name: str
    voxels: Array
    seconds: float  # that its power is averaged over
    delay: float = 0.1  # of its envelope, in seconds


class RegionBeamformer:
    """LCMV filters that pass each region's few principal scalp patterns with unit gain.

    A small region has three patterns, like one dipole. The scale is that of a dipole of the region's mean depth.
    `gains` are each region's lead field (n_channels, n_voxels, 3), and `brain_cov` is the whole brain's covariance.
    """

    def __init__(self, gains: Sequence[Array], brain_cov: Array) -> None:
        all_good = np.ones(len(brain_cov), bool)
        # Never against a baseline: that would whiten away the very rhythm that is to be trained.
        self.whitening = compute_whitening(brain_cov, all_good, "blend")
        whitened = [self.whitening.whiten_gain(gain) for gain in gains]
        bases = [orthonormalize_gain(gain).reshape(-1, self.whitening.rank) for gain in whitened]
        self._spans = np.array([basis.T @ basis for basis in bases])
        self._grams = np.array([np.tensordot(gain, gain, ((0, 1), (0, 1))) / (3 * len(gain)) for gain in whitened])
        self._fit_filters = direct(kernels.fit_power_filters)
        self.set_good(all_good)

    def set_good(self, good: Array, removed: Array | None = None) -> None:
        """Go on with these electrodes, and without these scalp patterns."""
        self.projector = ChannelProjector(self.whitening, good, removed)
        patterns = []
        for values, vectors in zip(*np.linalg.eigh(self.projector.project(self._spans)), strict=True):
            n_needed = np.searchsorted(np.cumsum(values[::-1]), PATTERN_COVERAGE * values.sum()) + 1
            n_patterns = min(max(min(n_needed, self.projector.rank // 3), 3), self.projector.rank)
            patterns.append(vectors.T[-n_patterns:])
        counts = [len(each) for each in patterns]
        self.starts = np.cumsum([0, *counts])  # of each region's components
        self._patterns = np.ascontiguousarray(np.vstack(patterns))
        to_nam = 1e9 / np.sqrt(np.trace(self.projector.project(self._grams), axis1=1, axis2=2))
        self._to_nam = np.repeat(to_nam, counts)[:, None]
        self._filters = np.empty_like(self._patterns)
        self._work = np.zeros((6, max(counts), max(counts)))

    def overlaps(self) -> Array:
        """How alike the scalp patterns of each two regions are, under the electrodes in use."""
        return pattern_overlaps(self.projector.project(self._spans))

    def fit(self, cov: Array, noise_cov: Array | None = None) -> Array:
        """Weights (n_components, n_channels) from volts to nA·m, for all regions in turn.

        `noise_cov` is a learnt noise covariance, in this whitening.
        """
        projector = self.projector
        whitener = projector.whitener
        cov = whitener @ cov @ whitener.T
        if noise_cov is None:
            level = np.trace(cov) / projector.rank
            cov_inv = projector.invert(cov / level + REGION_LOADING * np.eye(len(whitener)))
            numerators = through_noise = self._patterns @ cov_inv
            max_noise = math.inf
        else:
            noise_inv = projector.invert(noise_cov)
            level = np.vdot(noise_inv, cov) / projector.rank
            numerators = self._patterns @ projector.invert(cov / level + REGION_LOADING * noise_cov)
            through_noise = numerators @ noise_cov
            max_noise = float(_MAX_NOISE_GAIN * projector.rank / noise_inv.trace())
        self._fit_filters(self._patterns, numerators, through_noise, self.starts, max_noise, self._work, self._filters)
        return self._to_nam * (self._filters @ whitener)


class RegionPower:
    """Each region's band power. `settled` says whether every power rests on at least half its samples."""

    def __init__(self, head: LeadField, rois: Sequence[RegionOfInterest], sfreq: float, cy: int, window: float) -> None:
        self.rois = rois
        self.settled = False
        self._gains = [head.gain[:, roi.voxels[:: math.ceil(len(roi.voxels) / _MAX_VOXELS)]] for roi in rois]
        self._brain_cov = head.brain_covariance
        self._window_seconds = window
        self._cy = cy

        self.beamformer = RegionBeamformer(self._gains, self._brain_cov)
        self.refit_period = max(round(_POWER_REFIT_S * sfreq / cy), 1)  # in updates
        self._updates_since_fit = 0
        self._n_fits = 0
        self._noise: NoiseModel | None = None  # the regions learn their own, so that a baseline changes no power
        self._pending_guards: list[Array] = []  # the guard bands' usable samples that it has not learnt from yet

        self._artifact_lead = round(ARTIFACT_LEAD_S * sfreq)
        lengths = np.array([max(round(roi.seconds * sfreq), cy) for roi in rois])
        self._capacity = math.ceil(lengths.max() / cy) * cy  # so that no update wraps around the rings
        self._slot = 0
        self._state = kernels.PowerState(
            weights=self.beamformer.fit(self._brain_cov),
            starts=self.beamformer.starts,
            lengths=lengths,
            squares=np.zeros((len(rois), 2 * self._capacity)),
            usable=np.zeros(2 * self._capacity),
            was_settled=np.zeros(len(rois), bool),
        )
        self._update_powers = direct(kernels.update_powers)
        # This compiles the kernel now, and not while samples wait.
        self._update_powers(
            self._state, np.zeros((0, len(head.channels))), np.zeros(0, bool), 0, np.zeros((4, len(rois)))
        )

    @property
    def refits_next(self) -> bool:
        return not self._updates_since_fit

    def __call__(self, frame: Frame, usable: bool, channels_changed: bool, values: Array) -> None:
        """Renew the powers among `values`. `usable` says whether all of the frame's samples are."""
        if frame.noise.learns and frame.covariance is not None:
            self._pending_guards.append(frame.guards.copy() if usable else frame.guards[:, frame.usable])
        if channels_changed or not self._updates_since_fit:
            with single_threaded_blas(len(frame.good)):
                self._refit(frame, channels_changed)
        self._updates_since_fit = (self._updates_since_fit + 1) % self.refit_period

        counted = self._state.usable
        if frame.after_gap:
            counted[:] = 0
        elif not usable and counted[self._slot - 1]:  # an artifact begins before it is detected
            counted.reshape(2, -1)[:, (self._slot - 1 - np.arange(self._artifact_lead)) % self._capacity] = 0
        self.settled = self._update_powers(self._state, frame.samples, frame.usable, self._slot, values)
        self._slot = (self._slot + self._cy) % self._capacity

    def baseline_powers(self, baseline: Baseline, region: int) -> Array:
        """The powers that a region would have had during the baseline."""
        beamformer = RegionBeamformer([self._gains[region]], self._brain_cov)
        beamformer.set_good(self.beamformer.projector.good, self.beamformer.projector.removed)
        samples = baseline.samples
        n_cov = round(self._window_seconds * baseline.sfreq)
        n_power = round(self.rois[region].seconds * baseline.sfreq)
        first = min(max(n_cov, n_power), len(samples) // 2)
        ends = np.unique(np.linspace(first, len(samples), _BASELINE_WINDOWS).astype(int))
        # As live, each stretch passes the filter that was fitted just before it.
        squares = np.zeros(len(samples))
        for fit_end, start, end in zip([first, *ends], [0, *ends], ends, strict=False):
            cov = np.cov(samples[max(fit_end - n_cov, 0) : fit_end].T)
            weights = beamformer.fit(cov, self._noise_cov())
            squares[start:end] = np.square(samples[start:end] @ weights.T).sum(axis=1)
        return np.array([squares[max(end - n_power, 0) : end].mean() for end in ends])

    def _refit(self, frame: Frame, channels_changed: bool) -> None:
        """Fit the weights to the window's covariance."""
        unwhitener = frame.noise.whitening.inverse
        cov = self._brain_cov if frame.covariance is None else unwhitener @ frame.covariance @ unwhitener.T
        if channels_changed:
            self.beamformer.set_good(frame.good, frame.removed)
        if frame.noise.learns:
            self._update_noise(frame, cov, channels_changed)
        if channels_changed:
            weights = self.beamformer.fit(cov, self._noise_cov())
            self._state = self._state._replace(weights=weights, starts=self.beamformer.starts)
        elif frame.covariance is not None:
            self._state.weights[:] = self.beamformer.fit(cov, self._noise_cov())

    def _update_noise(self, frame: Frame, cov: Array, channels_changed: bool) -> None:
        projector = self.beamformer.projector
        if self._noise is None:
            self._noise = frame.noise.untrained_copy(self.beamformer.whitening)
        noise = self._noise
        if channels_changed:
            noise.set_projector(projector)
        self._n_fits += 1
        if frame.covariance is None or not self._pending_guards or self._n_fits % _FITS_PER_NOISE_UPDATE:
            return
        whitened = projector.whitener @ cov @ projector.whitener.T
        mean_variance = whitened.trace() / len(whitened)
        normalized = whitened / mean_variance
        level = median_variance(normalized)
        noise.learn(np.concatenate(self._pending_guards, axis=1), level * mean_variance * frame.scale, frame.count)
        noise.fit_next(projector.invert(normalized + _NOISE_FIT_LOADING * level * np.eye(len(whitened))), level)
        noise.apply_next()
        self._pending_guards.clear()

    def _noise_cov(self) -> Array | None:
        return self._noise.covariance if self._noise else None


def _groups(n_regions: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n_regions, size)]


class RegionStage:
    """The stage that sets `Update.regions`, and `Update.connectivity` if the settings ask for it.

    It may start at any update. `front_end` is the response from the input to the frames' broadband samples.

    Attributes
    ----------
    envelope_settled : bool
        False at the start, and while an artifact or a gap is inside the FIR filters. The envelope is held then.
    """

    def __init__(
        self,
        head: LeadField,
        rois: Sequence[RegionOfInterest],
        settings: Settings,
        sfreq: float,
        cy: int,
        front_end: FrequencyResponse,
    ) -> None:
        self.rois = rois
        self.channels = head.channels
        self.envelope_settled = False
        self._names = [roi.name for roi in rois]
        self._settings = settings
        self._sfreq = sfreq
        self._cy = cy
        self._power = RegionPower(head, rois, sfreq, cy, settings.window)
        self._channels: tuple[Array, Array | None] | None = None  # the frames' `good` and `removed`

        self._n_fft = round(SEGMENT_S * sfreq)
        freqs = fft.rfftfreq(self._n_fft, 1 / sfreq)
        voxels = [roi.voxels for roi in rois]
        self._electrodes = VirtualElectrodes(head, voxels, freqs, settings.band, virtual_electrodes.MEMORY_S)
        self.analytic = AnalyticFilters(freqs, settings.band, sfreq, np.array([roi.delay for roi in rois]), front_end)
        # The rings' capacity is a multiple of cy, so that no update wraps around them.
        self._capacity = math.ceil(self._n_fft / cy) * cy
        self._slot = 0
        self._state = kernels.ElectrodeState(
            weights=np.array([self._electrodes.weights] * 2),
            samples=np.zeros((2 * self._capacity, len(head.channels))),
            broadband=np.zeros((len(rois), 2 * self._capacity)),
            taps=self.analytic.taps,
            error_variances=self.analytic.error_variances,
        )
        self._values = np.zeros((kernels.PHASE_SNR + 1 + cy, len(rois)))
        n_fading = math.ceil(_ELECTRODE_FADE_S * sfreq / cy)  # updates
        self._fades = np.maximum(1 - np.arange(1, (n_fading + 1) * cy + 1) / (n_fading * cy), 0).reshape(-1, cy)
        self._n_faded = n_fading
        self._n_clean = 0  # samples since the last artifact or gap
        self._update_electrodes = direct(kernels.update_electrodes)
        no_samples = self._state.samples[:0]  # this compiles the kernel now, and not while samples wait
        self._update_electrodes(self._state, no_samples, no_samples, 0, self._fades[0], False, self._values)

        self._scan_groups = _groups(len(rois), _REGIONS_PER_SCAN)
        self._fir_groups = _groups(len(rois), _REGIONS_PER_FIR_FIT)
        self._steps: Iterator[bool] | None = None  # of the refit that is under way
        # Half of the updates are enough for them, which leaves those that refit the power free.
        n_steps = 4 + len(self._scan_groups) + len(self._fir_groups)
        self._steps_per_update = math.ceil(2 * n_steps * cy / (_REFIT_S * sfreq))
        self._n_unlearnt = 0  # samples since the last refit began
        self._n_refits = 0

        measures_coupling = settings.feedback is not None and settings.feedback.measure == "coupling"
        self._connectivity: ConnectivityStage | None = None
        if settings.connectivity or measures_coupling:
            self._connectivity = ConnectivityStage(self._names, settings.band, sfreq, cy)
        self._overlap_warnings = self._find_overlap_warnings()

    def __call__(self, update: Update, frame: Frame) -> None:
        values = self._values
        usable = bool(frame.usable.all())
        channels_changed = self._channels_changed(frame)
        is_busy = self._power.refits_next and self._power.refit_period > 1
        self._power(frame, usable, channels_changed, values)
        if channels_changed:
            self._set_channels(frame)
        elif not is_busy:
            self._refit_step()

        self._n_unlearnt += self._cy
        self._n_clean = self._cy + (0 if frame.after_gap else self._n_clean) if usable else 0
        self.envelope_settled = self._n_clean >= _SETTLE_SHARE * self.analytic.n_taps
        fades = self._fades[self._n_faded]
        self._update_electrodes(
            self._state, frame.samples, frame.broadband, self._slot, fades, self.envelope_settled, values
        )
        self._n_faded = min(self._n_faded + 1, len(self._fades) - 1)
        self._slot = (self._slot + self._cy) % self._capacity

        powers, envelopes, phases = values[: kernels.PHASE_SNR].tolist()
        sds = phase_sd_deg(values[kernels.PHASE_SNR]).tolist()
        courses = values[kernels.PHASE_SNR + 1 :].T.copy()
        update.regions = list(map(RegionSignal, self._names, powers, courses, envelopes, phases, sds))
        if self._connectivity:
            self._connectivity.add(update, courses, frame)
            if not self._settings.connectivity:
                update.connectivity = None

    @property
    def settled(self) -> bool:
        """Whether every power rests on at least half its samples."""
        return self._power.settled

    @property
    def filters(self) -> Array:
        """The virtual electrodes (n_regions, n_channels), from volts in any reference to broadband nA·m."""
        return self._electrodes.weights

    def warnings(self) -> list[str]:
        return self._overlap_warnings

    def overlaps(self) -> Array:
        """How alike each two regions are to the electrodes in use, from 0 to 1, as (n_regions, n_regions)."""
        return self._power.beamformer.overlaps()

    def usual_pattern(self, region: int) -> Array:
        """The scalp pattern (n_channels,) of a region's rhythm over the last minutes, with its time course's sign."""
        return self._electrodes.usual_pattern(region)

    def envelope_delay(self, region: int) -> float:
        """The seconds by which a region's envelope is behind the update's `t`."""
        return self.rois[region].delay

    def set_envelope_band(self, band: tuple[float, float]) -> None:
        """Move the envelope, the phase and the rhythm that the virtual electrodes follow to another band."""
        self._electrodes.set_band(band)
        self.analytic.set_band(band)

    def envelope_input(self, region: int) -> Array:
        """The broadband samples that a region's FIR filters see now, oldest first. The array is reused."""
        return self._state.broadband[region, self._newest(self.analytic.n_taps)]

    def envelope_taps(self, region: int) -> Array:
        """The complex taps for which the region's envelope is `abs(taps @ envelope_input(region))`."""
        real, imaginary = self.analytic.taps[region, :2]
        return real + 1j * imaginary

    def baseline_powers(self, baseline: Baseline, region: int) -> Array:
        """The powers that a region would have had during the baseline."""
        return self._power.baseline_powers(baseline, region)

    def baseline_envelopes(self, baseline: Baseline, region: int) -> Array:
        """The envelope of a region's present virtual electrode during the baseline."""
        return np.abs(signal.hilbert(baseline.samples @ self.filters[region]))

    def coupling(self, first: int, second: int) -> float:
        """The coupling of two regions, from 0 to 1. The settings must ask for connectivity, or for its feedback."""
        assert self._connectivity is not None
        low, high = sorted((first, second))
        pair = low * (2 * len(self.rois) - low - 1) // 2 + high - low - 1
        return float(self._connectivity.coherence.coupling[pair])

    @property
    def coupling_settled(self) -> bool:
        return self._connectivity is not None and self._connectivity.coherence.settled

    def _channels_changed(self, frame: Frame) -> bool:
        previous = self._channels
        self._channels = frame.good, frame.removed
        if previous is None or previous[1] is not frame.removed:
            return True
        return previous[0] is not frame.good and bool((previous[0] != frame.good).any())

    def _set_channels(self, frame: Frame) -> None:
        self._steps = None
        with single_threaded_blas(len(frame.good)):
            self._electrodes.set_channels(frame.good, frame.removed)
            self._take_weights()
            self._overlap_warnings = self._find_overlap_warnings()
        self._n_faded = len(self._fades) - 1  # never fade from a bad electrode

    def _find_overlap_warnings(self) -> list[str]:
        if self._connectivity is None:
            return []
        pairs = self._connectivity.coherence.pairs
        protocol = self._settings.feedback
        if protocol and protocol.against and not self._settings.connectivity:
            trained = protocol.followed(self._settings.regions).name
            pairs = [(self._names.index(trained), self._names.index(protocol.against))]
        return overlap_warnings(self._names, self.overlaps(), pairs)

    def _newest(self, n_samples: int) -> slice:
        """Where the rings hold their newest samples."""
        end = self._slot + self._capacity
        return slice(end - n_samples, end)

    def _take_weights(self) -> None:
        """Put the newest virtual electrodes in force, also for the samples that the FIR filters still hold."""
        state = self._state
        state.weights[1] = state.weights[0]
        state.weights[0] = self._electrodes.weights
        self._n_faded = 0
        recent = self._newest(self.analytic.n_taps)
        state.broadband[:, recent] = state.weights[0] @ state.samples[recent].T
        # The kernel reads the second half of the ring, and after it wraps, the first.
        state.broadband[:, : self._slot] = state.broadband[:, self._capacity : self._capacity + self._slot]

    def _refit_step(self) -> None:
        """Begin a refit if one is due, and take this update's share of its steps."""
        if self._steps is None:
            period = _FIRST_REFIT_S if self._electrodes.seconds < _START_S else _REFIT_S
            if self._n_unlearnt < period * self._sfreq or self._n_clean < MIN_SEGMENT_S * self._sfreq:
                return
            self._steps = self._refit()
        with single_threaded_blas(self._state.samples.shape[1]):
            for _ in range(self._steps_per_update):
                if not next(self._steps, False):
                    self._steps = None
                    return

    def _refit(self) -> Iterator[bool]:
        """Learn from the newest clean segment and refit every filter, yielding after each step."""
        length = min(self._n_clean, self._n_fft)
        seconds = min(self._n_unlearnt, length) / self._sfreq
        self._n_unlearnt = 0
        self._n_refits += 1
        # The taper keeps out the start of an artifact that has not been detected yet.
        spectrum = segment_spectrum(self._state.samples[self._newest(length)], self._n_fft)
        self._electrodes.learn(spectrum, seconds)
        yield True
        self._electrodes.invert()
        yield True
        for group in self._scan_groups:
            self._electrodes.scan(group)
            yield True
        self._electrodes.fit()
        self._take_weights()
        yield True
        weights = self._electrodes.weights
        self.analytic.learn(np.square(weights @ spectrum.real.T) + np.square(weights @ spectrum.imag.T), seconds)
        if self._electrodes.seconds < _START_S or self._n_refits % _REFITS_PER_FIR_FIT == 0:
            for group in self._fir_groups:
                yield True
                self.analytic.fit(group)
