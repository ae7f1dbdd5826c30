"""The stage that gives each chosen region its band power, virtual electrode, envelope and phase."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.lcmv import lcmv_weights, orthonormalize_gain
from alcmv_stream.inverse.noise import Baseline, ChannelProjector, NoiseModel, compute_whitening, median_variance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.preprocessing.timing import ARTIFACT_LEAD_S
from alcmv_stream.results import Array, RegionSignal, Update
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals import virtual_electrodes
from alcmv_stream.source_signals.connectivity import ConnectivityStage, overlap_warnings, pattern_overlaps
from alcmv_stream.source_signals.phase import (
    UNKNOWN_SD_DEG,
    AnalyticFilters,
    FrequencyResponse,
    has_phase,
    phase_sd_deg,
    too_wide_for_phase,
)
from alcmv_stream.source_signals.virtual_electrodes import MIN_SEGMENT_S, SEGMENT_S, VirtualElectrodes, segment_spectrum

# These define a region's `power`, which stored protocols depend on. All were chosen, not fitted.
REGION_LOADING = 0.7  # of the noise; lighter than for the sources' time courses, as a region must block its neighbours
PATTERN_COVERAGE = 0.85  # of the power of a region's dipoles, that its patterns span
_MAX_NOISE_GAIN = 2.0  # times the usual noise: an output that artifacts raise beyond it is attenuated to it
_REFIT_SECONDS = 0.1  # between fits, over which one filter fades into the next
_FITS_PER_NOISE_UPDATE = 2
_NOISE_FIT_LOADING = 0.05  # of the median variance of the covariance that the noise is fitted to
_BASELINE_WINDOWS = 200  # at most, whose powers describe a baseline
_MAX_VOXELS = 1000  # of a region, that its patterns are taken from

# These are of the virtual electrodes. All were chosen, not fitted.
_ELECTRODE_REFIT_S = 0.5
_ELECTRODE_FADE_S = 0.1
_REGIONS_PER_STEP = 17  # whose filters are fitted in one update
_SETTLE_SHARE = 0.7  # of the FIR filters' span must follow an artifact; their older taps are small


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
        self._spans = [basis.T @ basis for basis in bases]
        self._grams = [np.einsum("vck,vcl->kl", gain, gain, optimize=True) / (3 * len(gain)) for gain in whitened]
        self.set_good(all_good)

    def set_good(self, good: Array, removed: Array | None = None) -> None:
        """Go on with these electrodes, and without these scalp patterns."""
        self.projector = ChannelProjector(self.whitening, good, removed)
        self._patterns = []
        for span in self._spans:
            values, vectors = np.linalg.eigh(self.projector.project(span))
            n_needed = np.searchsorted(np.cumsum(values[::-1]), PATTERN_COVERAGE * values.sum()) + 1
            n_patterns = max(min(n_needed, self.projector.rank // 3), 3)
            self._patterns.append(vectors.T[-n_patterns:])
        self._to_nam = [1e9 / np.sqrt(np.trace(self.projector.project(gram))) for gram in self._grams]

    def overlaps(self) -> Array:
        """How alike the scalp patterns of each two regions are, under the electrodes in use."""
        return pattern_overlaps(self.projector.project(np.array(self._spans)))

    def fit(self, cov: Array, noise_cov: Array | None = None) -> Array:
        """Weights (n_regions, n_components, n_channels) from volts to nA·m, each of either sign.

        `noise_cov` is a learnt noise covariance, in this whitening. A region's strongest component comes first. Where
        it has fewer than another, the rest are zero.
        """
        projector = self.projector
        whitener = projector.whitener
        cov = whitener @ cov @ whitener.T
        if noise_cov is None:
            level = np.trace(cov) / projector.rank
            cov_inv = projector.invert(cov / level + REGION_LOADING * np.eye(len(whitener)))
        else:
            noise_inv = projector.invert(noise_cov)
            level = np.vdot(noise_inv, cov) / projector.rank
            usual_noise = projector.rank / np.trace(noise_inv)
            cov_inv = projector.invert(cov / level + REGION_LOADING * noise_cov)
        weights = np.zeros((len(self._patterns), max(map(len, self._patterns)), len(whitener)))
        for region, patterns in enumerate(self._patterns):
            filters = lcmv_weights(patterns, cov_inv)
            if noise_cov is not None:  # an artifact that looks like the region cannot be blocked at unit gain
                ratios, axes = linalg.eigh(filters @ noise_cov @ filters.T, usual_noise * filters @ filters.T)
                attenuation = np.minimum(np.sqrt(_MAX_NOISE_GAIN / ratios), 1)
                filters = np.linalg.solve(axes.T, attenuation[:, None] * (axes.T @ filters))
            components = np.linalg.eigh(filters @ cov @ filters.T)[1].T[::-1]
            weights[region, : len(filters)] = self._to_nam[region] * components @ filters
        return weights @ whitener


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
        self._refit_period = max(round(_REFIT_SECONDS * sfreq / cy), 1)  # in updates
        self._updates_since_fit = 0
        self._n_fits = 0
        self._weights = np.zeros(0)  # (n_regions, n_components, n_channels)
        self._noise: NoiseModel | None = None  # the regions learn their own, so that a baseline changes no power
        self._pending_guards: list[Array] = []  # the guard bands' usable samples that it has not learnt from yet

        self._artifact_lead = round(ARTIFACT_LEAD_S * sfreq)
        self._lengths = np.array([max(round(roi.seconds * sfreq), cy) for roi in rois])
        longest = int(self._lengths.max())
        self._in_window = np.arange(longest, 0, -1) <= self._lengths[:, None]  # (n_regions, longest), newest last
        self._squares = np.zeros((len(rois), longest))
        self._usable = np.zeros(longest)
        self._powers = np.zeros(len(rois))
        self._was_settled = np.zeros(len(rois), bool)

    def __call__(self, frame: Frame, channels_changed: bool) -> Array:
        """The powers after this frame, in (nA·m)². The array is reused."""
        if frame.noise.learns and frame.covariance is not None:
            self._pending_guards.append(frame.guards[:, frame.usable])
        if channels_changed or not self._updates_since_fit:
            with single_threaded_blas(len(frame.good)):
                self._refit(frame, channels_changed)
        self._updates_since_fit = (self._updates_since_fit + 1) % self._refit_period
        self._update_powers(np.square(self._weights @ frame.samples.T).sum(axis=1), frame)
        return self._powers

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
            weights = beamformer.fit(cov, self._noise_cov())[0]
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
        if channels_changed or frame.covariance is not None:
            self._weights = self.beamformer.fit(cov, self._noise_cov())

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

    def _update_powers(self, new_squares: Array, frame: Frame) -> None:
        squares = self._squares
        usable = self._usable
        cy = self._cy
        if frame.after_gap:
            usable[:] = 0
        elif usable[-1] and not frame.usable.all():  # an artifact begins before it is detected
            usable[-self._artifact_lead :] = 0
        squares[:, :-cy] = squares[:, cy:]
        squares[:, -cy:] = new_squares
        usable[:-cy] = usable[cy:]
        usable[-cy:] = frame.usable
        counts = self._in_window @ usable
        # Through an artifact the power is held, because the few samples that are left would make it leap.
        settled = 2 * counts >= self._lengths
        self._was_settled |= settled
        renewed = settled | (~self._was_settled & (counts > 0))
        np.divide((squares * self._in_window) @ usable, counts, out=self._powers, where=renewed)
        self.settled = bool(settled.all())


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
        self._weights = self._previous_weights = self._electrodes.weights
        self._fade_length = max(round(_ELECTRODE_FADE_S * sfreq), 1)
        self._n_faded = self._fade_length
        self._envelopes = np.zeros(len(rois))

        # The broadband samples, of the channels and of the regions. They move to the front when the arrays are full.
        self._n_kept = self._n_fft + round(ARTIFACT_LEAD_S * sfreq) + cy
        self._samples = np.zeros((2 * self._n_kept, len(head.channels)))
        self._broadband = np.zeros((len(rois), 2 * self._n_kept))
        self._end = self._n_kept
        self._n_clean = 0  # samples since the last artifact or gap

        self._refit_period = max(round(_ELECTRODE_REFIT_S * sfreq / cy), 1)  # in updates
        self._groups = [slice(i, i + _REGIONS_PER_STEP) for i in range(0, len(rois), _REGIONS_PER_STEP)]
        self._steps: Iterator[None] = iter(())
        self._n_updates = 0

        measures_coupling = settings.feedback is not None and settings.feedback.measure == "coupling"
        self._connectivity: ConnectivityStage | None = None
        if settings.connectivity or measures_coupling:
            self._connectivity = ConnectivityStage(self._names, settings.band, sfreq, cy)
        self._overlap_warnings = self._find_overlap_warnings()

    def __call__(self, update: Update, frame: Frame) -> None:
        channels_changed = self._channels_changed(frame)
        powers = self._power(frame, channels_changed)
        if channels_changed:
            self._set_channels(frame)
        self._keep_samples(frame)
        self._refit_step()

        courses = self._weights @ frame.samples.T
        if self._n_faded < self._fade_length:
            fade = np.minimum((self._n_faded + np.arange(1, self._cy + 1)) / self._fade_length, 1)
            courses += (self._previous_weights @ frame.samples.T - courses) * (1 - fade)
            self._n_faded += self._cy
        history = self._broadband[:, self._end - self.analytic.n_taps : self._end]
        delayed, present = (self.analytic.taps @ history[:, :, None])[:, :, 0].view(complex).T
        self.envelope_settled = self._n_clean >= _SETTLE_SHARE * self.analytic.n_taps
        if self.envelope_settled:
            self._envelopes = np.abs(delayed)
            sds = phase_sd_deg(np.abs(present), self.analytic.error_variances)
        else:
            sds = np.full(len(courses), UNKNOWN_SD_DEG)
        phases = np.angle(present, deg=True)
        columns = (self._names, powers.tolist(), courses, self._envelopes.tolist(), phases.tolist(), sds.tolist())
        update.regions = list(map(RegionSignal, *columns))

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
        return self._weights

    def warnings(self) -> list[str]:
        band = self.analytic.band
        no_phase = [] if has_phase(band) else [f"The regions have no phase. {too_wide_for_phase(band)}"]
        return no_phase + self._overlap_warnings

    def envelope_delay(self, region: int) -> float:
        """The seconds by which a region's envelope is behind the update's `t`."""
        return self.rois[region].delay

    def set_envelope_band(self, band: tuple[float, float]) -> None:
        """Move the envelope, the phase and the rhythm that the virtual electrodes follow to another band."""
        self._electrodes.set_band(band)
        self.analytic.set_band(band)

    def envelope_input(self, region: int) -> Array:
        """The broadband samples that a region's FIR filters see now, oldest first. The array is reused."""
        return self._broadband[region, self._end - self.analytic.n_taps : self._end]

    def envelope_taps(self, region: int) -> Array:
        """The complex taps for which the region's envelope is `abs(taps @ envelope_input(region))`."""
        real, imaginary = self.analytic.taps[region, :2]
        return real + 1j * imaginary

    def baseline_powers(self, baseline: Baseline, region: int) -> Array:
        """The powers that a region would have had during the baseline."""
        return self._power.baseline_powers(baseline, region)

    def baseline_envelopes(self, baseline: Baseline, region: int) -> Array:
        """The envelope of a region's present virtual electrode during the baseline."""
        return np.abs(signal.hilbert(baseline.samples @ self._weights[region]))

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
        self._steps = iter(())
        with single_threaded_blas(len(frame.good)):
            self._electrodes.set_channels(frame.good, frame.removed)
            self._take_weights()
            self._overlap_warnings = self._find_overlap_warnings()
        self._n_faded = self._fade_length  # never fade from a bad electrode

    def _find_overlap_warnings(self) -> list[str]:
        if self._connectivity is None:
            return []
        pairs = self._connectivity.coherence.pairs
        protocol = self._settings.feedback
        if protocol and protocol.against and not self._settings.connectivity:
            trained = protocol.followed(self._settings.regions).name
            pairs = [(self._names.index(trained), self._names.index(protocol.against))]
        return overlap_warnings(self._names, self._power.beamformer.overlaps(), pairs)

    def _keep_samples(self, frame: Frame) -> None:
        if self._end + self._cy > len(self._samples):
            kept = slice(self._end - self._n_kept, self._end)
            self._samples[: self._n_kept] = self._samples[kept]
            self._broadband[:, : self._n_kept] = self._broadband[:, kept]
            self._end = self._n_kept
        new = slice(self._end, self._end + self._cy)
        self._samples[new] = frame.broadband
        self._broadband[:, new] = self._weights @ frame.broadband.T
        self._end += self._cy
        if not frame.usable.all():
            self._n_clean = 0
        else:
            self._n_clean = self._cy + (0 if frame.after_gap else self._n_clean)

    def _take_weights(self) -> None:
        """Put the newest virtual electrodes in force, also for the samples that the FIR filters still hold."""
        self._previous_weights = self._weights
        self._weights = self._electrodes.weights
        self._n_faded = 0
        recent = slice(self._end - self.analytic.n_taps, self._end)
        self._broadband[:, recent] = self._weights @ self._samples[recent].T

    def _refit_step(self) -> None:
        """Take this update's share of the steps of a refit."""
        self._n_updates += 1
        if self._n_updates % self._refit_period == 0:
            self._steps = self._refit()
        n_steps = 4 + 2 * len(self._groups)
        with single_threaded_blas(self._samples.shape[1]):
            for _ in range(math.ceil(n_steps / self._refit_period)):
                next(self._steps, None)

    def _refit(self) -> Iterator[None]:
        """Learn from the newest clean segment and refit every filter, yielding after each step."""
        length = min(self._n_clean, self._n_fft)
        if length < MIN_SEGMENT_S * self._sfreq:
            return
        # The taper keeps out the start of an artifact that has not been detected yet.
        spectrum = segment_spectrum(self._samples[self._end - length : self._end], self._n_fft)
        seconds = min(self._refit_period * self._cy, length) / self._sfreq
        self._electrodes.learn(spectrum, seconds)
        yield
        self._electrodes.invert()
        yield
        for group in self._groups:
            self._electrodes.scan(group)
            yield
        self._electrodes.fit()
        self._take_weights()
        yield
        self.analytic.learn(
            np.square(self._weights @ spectrum.real.T) + np.square(self._weights @ spectrum.imag.T), seconds
        )
        yield
        for group in self._groups:
            self.analytic.fit(group)
            yield
