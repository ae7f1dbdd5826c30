"""The default inverse method: the adaptive beamformer, refitted on every update. `docs/method.md` derives it.

`peak_search` finds the peaks in float32. For those voxels alone, `beamform` repeats the score in float64, discounts
side lobes, and takes steps 4 and 5 of `alcmv`: the orientation and the weights.
"""

import math
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import (
    COURSE_INVERSE,
    SCAN_INVERSE,
    CovarianceBatch,
    FoundSources,
    ScanInput,
    fit_background,
)
from alcmv_stream._kernels.jit import direct, kernel, subroutine
from alcmv_stream._kernels.linalg import add_scaled, copy_scaled, dot, matvec_rows
from alcmv_stream._kernels.tiles import padded_to_three
from alcmv_stream.inverse.alcmv import aori, lcmv_weights
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.inverse.method import InverseMethod, WhitenedLeadField
from alcmv_stream.inverse.peak_search import PeakSearch
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# These are chosen, not fitted.
DEFAULT_LOADING = 0.05  # of the whitened covariance's variance
SIDE_LOBE_SCORE = 1.3  # the score from which a source has side lobes
_MAX_BLOCKED_SOURCES = 8  # whose side lobes are discounted, and at most a third of the rank
# The depth prior is (strength / its percentile)^exponent. The exponent is the smaller of a limit, and a number of
# samples over the window's independent samples.
_DEPTH_PERCENTILE = 98
_MIN_DEPTH_STRENGTH = 1e-3
_MAX_DEPTH_EXPONENT = 0.6
_DEPTH_SAMPLES = 10

_WINDOW, _NOISE = range(2)  # the two metrics, R⁻¹ and N⁻¹


def depth_prior(gain: Array, settings: Settings) -> Array:
    """A weight up to 1 for each voxel of `gain` (n_voxels, 3, rank), lower where the electrodes see less.

    With few independent samples, widespread activity can fit a deep voxel as well as the cortex that it comes from.
    The weight settles such ties, and fades as the window holds more evidence.
    """
    strength = np.sqrt(np.einsum("vck,vck->v", gain, gain))
    relative_strength = np.clip(strength / np.percentile(strength, _DEPTH_PERCENTILE), _MIN_DEPTH_STRENGTH, 1)
    n_independent = 2 * (settings.band[1] - settings.band[0]) * settings.window
    return relative_strength ** min(_MAX_DEPTH_EXPONENT, _DEPTH_SAMPLES / n_independent)


class BeamformerState(NamedTuple):
    """What `beamform` reads, and its work space."""

    gain: Array  # (n_voxels, 3, rank): the whitened lead field
    priors: Array  # (n_voxels,)
    offsets: Array  # (n_backgrounds, n_voxels)
    standardized: bool  # False ranks by raw output, as the paper does
    source_gain: Array  # (3·top, rank): the found voxels' lead fields
    weighted_gain: Array  # (2, 3·top, rank): those times each metric
    forms: Array  # (2, 3, 3): A and B
    patterns: Array  # (2, top padded to three, rank): l = L·η, and work space for the weights
    blocked: Array  # (2, n + 1, 2, rank): for each metric, n stronger sources' patterns and those times the metric


@subroutine
def orient(out: Array, gain: Array, first_row: int, orientation: Array) -> None:
    """out = L·η, for the lead field in three rows of `gain`."""
    x, y, z = orientation[0], orientation[1], orientation[2]
    for i in range(len(out)):
        out[i] = x * gain[first_row, i] + y * gain[first_row + 1, i] + z * gain[first_row + 2, i]


@subroutine
def unblocked_share(blocked: Array, n_blocked: int) -> float:
    """The share of a pattern's squared length, in one metric, that the stronger sources do not span.

    `blocked[n_blocked]` is the pattern and its product with the metric. Gram-Schmidt makes it orthonormal to the
    earlier ones, in place.
    """
    pattern = blocked[n_blocked, 0]
    weighted = blocked[n_blocked, 1]
    whole = dot(pattern, weighted)
    for stronger in range(n_blocked):
        overlap = dot(blocked[stronger, 1], pattern)
        add_scaled(pattern, -overlap, blocked[stronger, 0])
        add_scaled(weighted, -overlap, blocked[stronger, 1])
    remaining = dot(pattern, weighted)
    for i in range(len(pattern)):
        pattern[i] /= math.sqrt(remaining)
        weighted[i] /= math.sqrt(remaining)
    return remaining / whole


@kernel
def beamform(state: BeamformerState, inputs: ScanInput, n_updates: int, found: FoundSources) -> None:
    """The score, orientation and weights of the `found` voxels, which come highest first.

    A later peak keeps only the score that is left when its filter must block the stronger ones. A side lobe has none.
    """
    source_gain = state.source_gain
    weighted_gain = state.weighted_gain
    forms = state.forms
    blocked = state.blocked
    patterns = state.patterns[0]
    for update in range(n_updates):
        fit = inputs.fits[update]
        voxels = found.voxels[update]
        n_sources = 0
        while n_sources < len(voxels) and voxels[n_sources] >= 0:
            copy_scaled(source_gain[3 * n_sources : 3 * n_sources + 3], 1.0, state.gain[voxels[n_sources]])
            n_sources += 1
        matvec_rows(weighted_gain[_WINDOW], inputs.matrices[update, SCAN_INVERSE], source_gain[: 3 * n_sources])
        matvec_rows(weighted_gain[_NOISE], inputs.noises[fit.noise % len(inputs.noises)], source_gain[: 3 * n_sources])

        n_blocked = 0
        for source in range(n_sources):
            row = 3 * source
            orientation = found.orientations[update, source]
            for metric in range(2):
                matvec_rows(forms[metric], source_gain[row : row + 3], weighted_gain[metric][row : row + 3])
            if not state.standardized:
                for i in range(3):
                    for j in range(3):
                        forms[_NOISE, i, j] = i == j
            aori(forms[_WINDOW], forms[_NOISE], orientation)

            pattern = patterns[source]
            orient(pattern, source_gain, row, orientation)
            for metric in range(2):
                orient(blocked[metric, n_blocked, 0], source_gain, row, orientation)
                orient(blocked[metric, n_blocked, 1], weighted_gain[metric], row, orientation)
            noise_form = dot(pattern, blocked[_NOISE, n_blocked, 1]) if state.standardized else 1.0
            index = noise_form / dot(pattern, blocked[_WINDOW, n_blocked, 1])

            window_share = unblocked_share(blocked[_WINDOW], n_blocked)
            noise_share = unblocked_share(blocked[_NOISE], n_blocked)
            kept = min(noise_share / window_share, 1.0) if noise_share > 1e-9 and window_share > 0 else 0.0
            voxel = voxels[source]
            score = kept * index * fit.scale * state.priors[voxel] + state.offsets[fit.background, voxel]
            found.scores[update, source] = score
            if kept > 0 and score > SIDE_LOBE_SCORE and n_blocked + 1 < blocked.shape[1]:
                n_blocked += 1

        course_inverse = inputs.matrices[update, COURSE_INVERSE]
        lcmv_weights(course_inverse, patterns, n_sources, state.patterns[1], found.weights[update])


class Alcmv(InverseMethod):
    """The beamformer. It ranks voxels by the activity index, or with `ranking = "power"` by raw output."""

    @staticmethod
    def loadings(settings: Settings) -> tuple[float, float]:
        return settings.loading or DEFAULT_LOADING, settings.course_loading

    def __init__(self, voxels: WhitenedLeadField, window: SlidingCovariance, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        gain = voxels.gain
        n_voxels, _, rank = gain.shape
        standardized = settings.ranking == "index"
        gain_power = 1.0 if standardized else rank * gain.var()  # keeps the raw output within float32
        columns = orthonormalize_gain(gain) if standardized else gain / np.sqrt(gain_power)
        self.search = PeakSearch(columns, voxels.places, window, settings, beamformer=True)
        priors = np.ones(n_voxels)
        if standardized:
            self.search.set_noise_inverse(self.noise.inverse)
            priors = depth_prior(gain, settings) * voxels.visibility

        self._max_scores = np.ones(1)  # of each background alone
        offsets = np.zeros((1, n_voxels))
        if len(self.noise.backgrounds) > 1:  # count only what a voxel has above each background
            maps = np.array([self.search.score_all_voxels(np.linalg.inv(each)) for each in self.noise.backgrounds])
            self._max_scores = maps.max(axis=1)
            offsets = 1 - priors * maps / self._max_scores[:, None]
        elif standardized and not self.noise.learns:
            offsets = 1 - priors[None]
        self.search.set_priors(priors, offsets)

        top = settings.top
        max_blocked = min(rank // 3, _MAX_BLOCKED_SOURCES) if standardized and settings.separation else 0
        self.beamformer = BeamformerState(
            gain=gain,
            priors=gain_power * priors,
            offsets=offsets,
            standardized=standardized,
            source_gain=np.zeros((3 * top, rank)),
            weighted_gain=np.zeros((2, 3 * top, rank)),
            forms=np.zeros((2, 3, 3)),
            patterns=np.zeros((2, padded_to_three(top), rank)),
            blocked=np.zeros((2, max_blocked + 1, 2, rank)),
        )
        self._fit_background = direct(fit_background)
        self._beamform = direct(beamform)
        self._noise_revision = 0
        self._inputs = self.search.scan_input(self.batch.matrices)

    def locate(self, n_updates: int, map_every: int) -> None:
        self.find(self.batch, self.fit(n_updates), n_updates, self.found, map_every)

    def fit(self, n_updates: int) -> ScanInput:
        """Match the batch's windows with the noise model. `find` needs nothing else that changes."""
        noise = self.noise
        inputs = self._inputs
        if self._noise_revision != noise.revision and self.beamformer.standardized:
            self._noise_revision = noise.revision
            self.search.set_noise_inverse(noise.inverse)
        steps = self.batch.steps
        self._fit_background(inputs.matrices, steps, n_updates, noise.log_precisions, self._max_scores, inputs.fits)
        return inputs

    def find(
        self, batch: CovarianceBatch, inputs: ScanInput, n_updates: int, found: FoundSources, map_every: int
    ) -> None:
        """Fill `found` for any batch that `fit` has seen. Another thread may do this."""
        self.search.find(batch, inputs, n_updates, found, map_every)
        self._beamform(self.beamformer, inputs, n_updates, found)
