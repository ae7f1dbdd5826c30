"""The chosen regions' time courses and band power."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.inverse.noise import Baseline, ChannelProjector, NoiseModel, compute_whitening, median_variance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.preprocessing.timing import ARTIFACT_LEAD_S
from alcmv_stream.results import Array, RegionSignal, Update

# JOINED bci.region_filter
# One adaptive spatial filter per region.


REGION_LOADING = 0.7  # lighter than for the sources' time courses: a region must also block its neighbours
PATTERN_COVERAGE = 0.85  # of the power of the region's dipoles, that its patterns span
_LOUD = 2.0  # times the usual noise: an output that artifacts raise beyond it is turned down to it


class RegionBeamformer:
    """Each passes its region's few principal patterns unchanged, and as little as it can of all else.

    A small region has three, like one dipole. The scale is that of a dipole of the region's mean depth.
    """

    def __init__(self, gains: Sequence[Array], spatial: Array) -> None:
        """`gains` are each region's (n_channels, n_voxels, 3), and `spatial` is the whole brain's covariance."""
        # Never against a baseline: that would whiten away the very rhythm that is to be trained.
        self.whitening = compute_whitening(spatial, np.ones(len(spatial), bool), "blend")
        whitened = [self.whitening.whiten_gain(gain) for gain in gains]
        columns = [orthonormalize_gain(gain).reshape(-1, self.whitening.rank) for gain in whitened]
        self._spans = [each.T @ each for each in columns]
        self._grams = [np.einsum("vck,vcl->kl", gain, gain, optimize=True) / (3 * len(gain)) for gain in whitened]
        self.use(np.ones(len(spatial), bool))

    def use(self, good: Array) -> None:
        """Go on with these electrodes."""
        self.good, self.electrodes = good, ChannelProjector(self.whitening, good)
        self._patterns = []
        for span in self._spans:
            values, vectors = np.linalg.eigh(self.electrodes.project(span))
            needed = np.searchsorted(np.cumsum(values[::-1]), PATTERN_COVERAGE * values.sum()) + 1
            self._patterns.append(vectors.T[-max(min(needed, self.electrodes.rank // 3), 3) :])
        self._nam = [1e9 / np.sqrt(np.trace(self.electrodes.project(gram))) for gram in self._grams]

    def fit(self, covariance: Array, noise: Array | None = None) -> Array:
        """Weights (n_regions, n_components, n_channels) from volts to nA·m, each of either sign.

        `noise` is a learnt noise covariance, in this whitening. A region's
        strongest component comes first. Where it has fewer than another, the rest are zero.
        """
        electrodes = self.electrodes
        whitener = self.electrodes.whitener
        covariance = whitener @ covariance @ whitener.T
        shape = np.eye(len(whitener))
        usual = 1.0
        level = np.trace(covariance) / electrodes.rank
        if noise is not None:
            shape = noise
            against = electrodes.invert(noise)
            level = np.vdot(against, covariance) / electrodes.rank
            usual = electrodes.rank / np.trace(against)
        inverse = electrodes.invert(covariance / level + REGION_LOADING * shape)
        weights = np.zeros((len(self._nam), max(map(len, self._patterns)), len(whitener)))
        for own, patterns, nam in zip(weights, self._patterns, self._nam, strict=True):
            passed = patterns @ inverse
            unit = np.linalg.solve(passed @ patterns.T, passed)
            if noise is not None:  # an artifact that looks like the region cannot be blocked at unit gain
                ratios, axes = linalg.eigh(unit @ shape @ unit.T, usual * unit @ unit.T)
                unit = np.linalg.solve(axes.T, np.minimum(np.sqrt(_LOUD / ratios), 1)[:, None] * (axes.T @ unit))
            own[: len(unit)] = nam * np.linalg.eigh(unit @ covariance @ unit.T)[1].T[::-1] @ unit
        return weights @ whitener


# JOINED bci.regions
# The chosen regions' time courses and band power.


_REFIT = 0.1  # seconds between fits, over which one filter fades into the next
_LEARN = 2  # fits between renewals of the noise
_LOADING = 0.05  # of the covariance that the noise is fitted to
_REST_WINDOWS = 200
_VOXELS = 1000  # of a region, that its patterns are taken from


class RegionOfInterest(NamedTuple):
    name: str
    voxels: Array
    seconds: float  # that its power is averaged over


class RegionStage:
    """A stage. `settled` says whether every power rests on at least half of its samples."""

    def __init__(
        self, head: LeadField, areas: Sequence[RegionOfInterest], sfreq: float, cy: int, window: float
    ) -> None:
        self.rois = areas
        self.settled = False
        self._gains = [head.gain[:, area.voxels[:: -(-len(area.voxels) // _VOXELS)]] for area in areas]
        self._spatial = head.brain_covariance
        self._window = window
        self._cy = cy
        self._period = max(round(_REFIT * sfreq / cy), 1)
        self._retract = round(ARTIFACT_LEAD_S * sfreq)
        self._lengths = np.array([max(round(area.seconds * sfreq), cy) for area in areas])
        longest = int(self._lengths.max())
        self._counted = np.arange(longest, 0, -1) <= self._lengths[:, None]  # per region, of the newest samples
        self._squares = np.zeros((len(areas), longest))
        self._usable = np.zeros(longest)
        self._powers = np.zeros(len(areas))
        self._known = np.zeros(len(areas), bool)
        self._filters = RegionBeamformer(self._gains, self._spatial)
        self._noise: NoiseModel | None = None  # the regions learn their own, so that a baseline changes no power
        self._guards: list[Array] = []  # the usable samples of the guard bands that it has not learnt yet
        self._fits = 0
        self._weights = np.zeros(0)  # (n_regions, n_components, n_channels)
        self._old = np.zeros(0)  # the first component's weights before the last fit
        self._phase = 0

    def __call__(self, update: Update, frame: Frame) -> None:
        self._follow(frame)
        cy = self._cy
        fade = (self._phase * cy + np.arange(1, cy + 1)) / (self._period * cy)
        components = self._weights @ frame.samples.T
        courses = self._old @ frame.samples.T * (1 - fade) + components[:, 0] * fade
        self._phase = (self._phase + 1) % self._period
        self._average(np.square(components).sum(axis=1), frame)
        update.regions = [
            RegionSignal(area.name, power, course)
            for area, power, course in zip(self.rois, self._powers.tolist(), courses, strict=True)
        ]

    def baseline_powers(self, baseline: Baseline, region: int) -> Array:
        """The powers that a region would have had during the baseline."""
        filters = RegionBeamformer([self._gains[region]], self._spatial)
        samples = baseline.samples
        filters.use(self._filters.good)
        window, own = (round(seconds * baseline.sfreq) for seconds in (self._window, self.rois[region].seconds))
        first = min(max(window, own), len(samples) // 2)
        ends = np.unique(np.linspace(first, len(samples), _REST_WINDOWS).astype(int))
        # As live, each stretch passes the filter that was fitted just before it.
        squares = np.zeros(len(samples))
        for fitted, start, end in zip([first, *ends], [0, *ends], ends, strict=False):
            weights = filters.fit(np.cov(samples[max(fitted - window, 0) : fitted].T), self._learnt())[0]
            squares[start:end] = np.square(samples[start:end] @ weights.T).sum(axis=1)
        return np.array([squares[max(end - own, 0) : end].mean() for end in ends])

    def _follow(self, frame: Frame) -> None:
        """Fit when that is due, and keep each region's sign."""
        if frame.noise.learns and frame.covariance is not None:
            self._guards.append(frame.guards[:, frame.usable])
        changed = self._filters.good is not frame.good and (self._filters.good != frame.good).any()
        changed = bool(changed) or not len(self._weights)
        if changed or not self._phase:
            with single_threaded_blas(len(frame.good)):
                self._fit(frame, changed)

    def _fit(self, frame: Frame, changed: bool) -> None:
        before = self._weights
        back = frame.noise.whitening.inverse
        covariance = self._spatial if frame.covariance is None else back @ frame.covariance @ back.T
        if changed:
            self._filters.use(frame.good)
        if frame.noise.learns:
            self._learn(frame, covariance, changed)
        if changed or frame.covariance is not None:
            self._weights = self._filters.fit(covariance, self._learnt())
        if len(before):
            self._weights[(before[:, 0] @ covariance * self._weights[:, 0]).sum(axis=1) < 0] *= -1
        self._old = (self._weights if changed else before)[:, 0]  # no fading from a bad electrode

    def _learn(self, frame: Frame, covariance: Array, changed: bool) -> None:
        electrodes = self._filters.electrodes
        self._noise = noise = self._noise or frame.noise.untrained_copy(self._filters.whitening)
        if changed:
            noise.set_projector(electrodes)
        self._fits += 1
        if frame.covariance is not None and self._guards and self._fits % _LEARN == 0:
            whitened = electrodes.whitener @ covariance @ electrodes.whitener.T
            unit = whitened.trace() / len(whitened)
            level = median_variance(whitened / unit)
            noise.learn(np.concatenate(self._guards, axis=1), level * unit * frame.scale, frame.count)
            noise.fit_next(electrodes.invert(whitened / unit + _LOADING * level * np.eye(len(whitened))), level)
            noise.apply_next()
            self._guards.clear()

    def _learnt(self) -> Array | None:
        return self._noise.covariance if self._noise else None

    def _average(self, newest: Array, frame: Frame) -> None:
        squares = self._squares
        usable = self._usable
        cy = self._cy
        if frame.after_gap:
            usable[:] = 0
        elif usable[-1] and not frame.usable.all():
            usable[-self._retract :] = 0
        squares[:, :-cy] = squares[:, cy:]
        usable[:-cy] = usable[cy:]
        squares[:, -cy:] = newest
        usable[-cy:] = frame.usable
        counts = self._counted @ usable
        # Through an artifact the power is held: what few samples are left would make it leap.
        enough = 2 * counts >= self._lengths
        self._known |= enough
        renewed = enough | (~self._known & (counts > 0))
        np.divide((squares * self._counted) @ usable, counts, out=self._powers, where=renewed)
        self.settled = bool(enough.all())
