"""The adaptive noise model: a brain-like background, plus the EMG and EOG that the guard bands show.

    N = I + EMG.weight·C(above the band) + EOG.weight·C(below the band) + a little of two dipoles in the eyes

The guard bands lie just outside the analysed band, where muscle and eyes are loud and the brain is quiet. Each of their
covariances C is first scaled so that trace(M·C) = trace(M), where M is the window's inverse covariance. That matches
the quiet directions of a guard band with those of the window, whatever the band, the rate and the amplifier's low-pass.
Where a guard band is louder than that, it holds an artifact.
"""

from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.noise import ChannelProjector, NoiseModel, Whitening, floored_diagonal
from alcmv_stream.preprocessing.eyes import eye_covariance
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array


class ArtifactTerm(NamedTuple):
    """How one guard band enters N."""

    weight: float
    model_weight: float  # of the fixed model that stands in where the guard band is missing or empty
    min_power: float  # over the analysed band's; below it, the guard band holds only what leaks through the filter
    half_weight_s: float  # the seconds of signal after which it has half its weight
    fallback_warning: str


# Tuned constants. The weights are for 4 to 40 Hz. Like the engine's other defaults, they were chosen on the ten
# PhysioNet people whom docs/validation.md calls "tuned on"; none comes from a numerical fit.
EMG = ArtifactTerm(
    weight=1.5,
    model_weight=3.0,
    min_power=1e-4,
    half_weight_s=0.01,
    fallback_warning="Muscle cannot be learnt, because the signal holds nothing above the band, so a fixed model "
    "stands in. Lower the top of --band, or record with a higher rate and low-pass.",
)
EOG = ArtifactTerm(
    weight=1.2,
    model_weight=30.0,
    min_power=1e-3,
    half_weight_s=4.0,  # the lower guard band has few cycles a second
    fallback_warning="Eye activity cannot be learnt, because the signal holds nothing below the band, so a fixed model "
    "stands in. To have it learnt, start --band at 2.5 Hz or more, and record with a high-pass of 1 Hz or less.",
)
EYE_DIPOLE_WEIGHT = 0.3  # always in N; more displaces frontal sources by several millimetres
MEMORY_S = 20.0
RECENT_SHARE = 0.4  # of each guard band's covariance is from the span of the window, and the rest from the memory
BASELINE_KNEE = 40.0  # with a baseline, an artifact of this variance counts half, and smaller ones ever less
MIN_SAMPLES_PER_DIMENSION = 2.5  # independent ones; with fewer, the loading grows
CLEAN_GUARD_SENSOR_NOISE = 0.1  # beside whole-brain activity, in a guard band without artifacts
WARN_AFTER_S = 5.0  # of signal, before a guard band is called empty
# How the weights follow the band, as (EMG, EOG): the exponents on their relative power, and the limits of the factor.
BAND_EXPONENTS = (1.5, 1)
MIN_BAND_WEIGHTS = (0.4, 0.15)
MAX_BAND_WEIGHTS = (5, 4)
REFERENCE_BAND_HZ = (4, 40)
EMG_CORNER_HZ = 20  # the EMG's spectrum rises up to here, and is flat above
# The fixed model of muscle
EMG_FALL_WITH_HEIGHT = 4  # the EMG's variance at the vertex is exp(-4) times that at the ears' level

# The rows of `AdaptiveNoiseModel._terms`. Each pair is (EMG, EOG).
_RECENT = slice(0, 2)
_LASTING = slice(2, 4)
_LEARNT = slice(0, 4)
_IDENTITY = 6  # it follows the pair of fixed models


def muscle_covariance(head: LeadField) -> Array:
    """The EMG's model (n_channels, n_channels): independent noise at each electrode, most of all low on the head."""
    outward = head.electrodes_mm - head.positions_mm.mean(axis=0)
    elevation_sines = outward[:, 2] / np.linalg.norm(outward, axis=1)
    return np.diag(np.exp(-EMG_FALL_WITH_HEIGHT * np.maximum(elevation_sines, 0)))


def artifact_band_weights(band: tuple[float, float]) -> tuple[float, float]:
    """How much EMG and how much EOG a band holds against the brain's activity, with 1 for 4 to 40 Hz."""
    relative_powers = _artifact_over_brain(*band) / _artifact_over_brain(*REFERENCE_BAND_HZ)
    emg, eog = np.clip(relative_powers**BAND_EXPONENTS, MIN_BAND_WEIGHTS, MAX_BAND_WEIGHTS).tolist()
    return emg, eog


def _artifact_over_brain(fmin: float, fmax: float) -> Array:
    """The power of EMG and of EOG in a band over the brain's, up to scale, from their typical spectra."""
    freqs = np.geomspace(fmin, fmax, 50)  # on this scale, each bin's width is in proportion to its frequency
    brain_psd = 1 / freqs
    emg_psd = freqs / np.hypot(freqs, EMG_CORNER_HZ)
    eog_psd = 1 / freqs**3
    return np.array([emg_psd @ freqs, eog_psd @ freqs]) / (brain_psd @ freqs)


class AdaptiveNoiseModel(NoiseModel):
    """Learns N from the guard bands. `present` says whether there is one above the band, and one below it."""

    learns = True

    def __init__(
        self,
        whitening: Whitening,
        head: LeadField,
        band: tuple[float, float],
        timing: Timing,
        present: tuple[bool, bool],
    ) -> None:
        rank = whitening.rank
        self.has_guard_bands = np.array(present)
        self._arguments = (head, band, timing, present)
        self._band_weights = artifact_band_weights(band)
        self._sfreq = timing.sfreq
        self._window_length = timing.window_length
        self._memory_length = max(MEMORY_S * timing.sfreq, timing.window_length)

        models = whitening.matrix @ np.array([muscle_covariance(head), eye_covariance(head)]) @ whitening.matrix.T
        models *= rank / np.trace(models, axis1=1, axis2=2)[:, None, None]
        self._terms = np.concatenate([np.zeros((4, rank, rank)), models, np.eye(rank)[None]])  # N is their weighted sum
        self._clean_guard_cov = np.diag(whitening.brain_variances) + CLEAN_GUARD_SENSOR_NOISE * whitening.sensor_noise()
        self._n_averaged = 0  # the samples that the guard bands' covariances rest on
        self._n_seen = 0
        self._reliabilities = [1.0, 1.0]  # of each guard band, from 0 where it is empty to 1
        super().__init__(whitening, mixes=False)

    def untrained_copy(self, whitening: Whitening) -> "AdaptiveNoiseModel":
        return AdaptiveNoiseModel(whitening, *self._arguments)

    def set_projector(self, projector: ChannelProjector) -> None:
        if self._n_averaged:
            self.impute_channels()
            self._stayed_good = projector.good & self.projector.good
            self.channels_changed = True
            if (projector.good & ~self._stayed_good).any():  # shorten the memory, to learn a returning channel soon
                self._n_averaged = min(self._n_averaged, self._window_length)
        self.projector = projector
        self._set_covariance(self.covariance, projector.invert(self.covariance))

    def impute_channels(self) -> None:
        """Replace the changed channels' share of the guard bands by its expectation, given the other channels.

        Otherwise a failing channel's noise would stay in N after the channel was left out.
        """
        if not self.channels_changed:
            return
        self.channels_changed = False
        none_returned = (self._stayed_good == self.projector.good).all()
        known = self.projector
        if not none_returned:
            known = ChannelProjector(self.whitening, self._stayed_good, self.projector.removed)
        prior = self._clean_guard_cov
        precision = known.invert(prior)
        regression = prior @ precision
        learnt = self._terms[_LEARNT]
        scales = learnt.reshape(len(learnt), -1) @ precision.ravel() / known.rank
        unexplained = scales[:, None, None] * (prior - regression @ prior)
        self._terms[_LEARNT] = regression @ learnt @ regression.T + unexplained

    def loading(self, level: float, share: float, independent: float) -> float:
        shortage = MIN_SAMPLES_PER_DIMENSION * self.projector.rank / independent
        return share * level * max(shortage, 1.0)

    def course_loading(self, covariance: Array, share: float) -> Array:
        return share * np.vdot(self.inverse, covariance) / self.projector.rank * self.covariance

    def learn(self, guards: Array, variance: float, held: int) -> None:
        self.impute_channels()
        n_new = guards.shape[1]
        if not n_new:
            return
        whitened = guards @ self.projector.whitener.T
        scatters = whitened.transpose(0, 2, 1) @ whitened
        self._n_averaged += n_new
        self._n_seen += n_new
        for covariances, longest in ((self._terms[_RECENT], held), (self._terms[_LASTING], self._memory_length)):
            span = max(min(longest, self._n_averaged), n_new)
            covariances *= 1 - n_new / span
            covariances += scatters * (1 / (span * variance))  # relative, so that a change of gain leaves no trace

    def fit_next(self, inverse: Array, level: float) -> None:
        terms = self._terms.reshape(len(self._terms), -1)
        traces = (terms @ inverse.ravel()).tolist()
        seconds = self._n_seen / self._sfreq
        weights = [0.0, 0.0, 0.0, 0.0, 0.0, EYE_DIPOLE_WEIGHT]
        for i, artifact in enumerate((EMG, EOG)):
            recent, lasting, model = i, i + 2, i + 4  # its rows of `terms`
            trace = RECENT_SHARE * traces[recent] + (1 - RECENT_SHARE) * traces[lasting]
            power = trace * level / self.projector.rank
            reliability = power**2 / (power**2 + artifact.min_power**2) if self.has_guard_bands[i] else 0.0
            self._reliabilities[i] = reliability
            ramp = seconds / (seconds + artifact.half_weight_s)
            to_window_scale = traces[_IDENTITY] / (trace + 1e-300)
            weight = self._band_weights[i] * reliability * artifact.weight * ramp * to_window_scale
            weights[recent] = weight * RECENT_SHARE
            weights[lasting] = weight * (1 - RECENT_SHARE)
            weights[model] += self._band_weights[i] * (1 - reliability) * artifact.model_weight

        identity = self._terms[_IDENTITY]
        artifacts = np.dot(weights, terms[:_IDENTITY]).reshape(inverse.shape)
        if self.whitening.from_baseline:  # the baseline is the background then, and only loud artifacts may change it
            artifacts = artifacts @ np.linalg.solve(artifacts + BASELINE_KNEE * identity, artifacts)
        covariance = artifacts + identity
        self._next = covariance, self.projector.invert(covariance)

    def apply_next(self) -> None:
        self._set_covariance(*self._next)

    def forget(self) -> None:
        self._n_averaged = 0
        self._n_seen = 0

    def warnings(self) -> list[str]:
        seen_enough = self._n_seen > WARN_AFTER_S * self._sfreq
        return [
            artifact.fallback_warning
            for artifact, present, reliability in zip(
                (EMG, EOG), self.has_guard_bands, self._reliabilities, strict=True
            )
            if not present or (seen_enough and reliability < 0.5)
        ]

    def _set_covariance(self, covariance: Array, inverse: Array) -> None:
        self.covariance = covariance
        self.inverse = inverse
        self.backgrounds = covariance[None]
        self.log_precisions = np.log(floored_diagonal(inverse))[None]
        self.revision += 1
