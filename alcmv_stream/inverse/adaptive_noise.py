"""The adaptive noise model: brain-like background, plus the muscle and eyes that the guard bands show."""

from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.noise import ChannelProjector, NoiseModel, Whitening
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array

# JOINED inverse.artifacts
# What is known of eyes and muscle before any sample has come: where they are, and in which bands they show.


_UNSURE = 15.0  # mm by which the eyes may lie elsewhere


def eye_covariance(head: LeadField) -> Array:
    """(n_channels, n_channels): a free dipole in each eye, with the two mostly moving together.

    The eyes lie under the front of the brain: in the template, at about (±33, 55, -38) mm.
    """
    low = head.positions_mm.min(axis=0)
    high = head.positions_mm.max(axis=0)
    size = high - low
    floor = head.positions_mm[head.positions_mm[:, 1] >= high[1] - 0.18 * size[1], 2].min()
    between = np.array([(low[0] + high[0]) / 2, high[1] - 0.06 * size[1], floor - 0.1 * size[2]])
    eyes = between + np.outer((-0.245, 0.245), (size[0], 0, 0))
    places = eyes[:, None] + _UNSURE * np.vstack([np.eye(3), -np.eye(3)])  # (eye, place, axis)
    offsets = head.electrodes_mm[:, None, None] - places
    fields = offsets / np.maximum(np.linalg.norm(offsets, axis=3, keepdims=True), 10) ** 3
    patterns = np.hstack([fields.sum(axis=1), 0.3 * (fields[:, 0] - fields[:, 1])]).reshape(len(fields), -1)
    return patterns @ patterns.T


def muscle_covariance(head: LeadField) -> Array:
    """(n_channels, n_channels): noise of its own at each electrode, most of all low on the head."""
    outward = head.electrodes_mm - head.positions_mm.mean(axis=0)
    upward = outward[:, 2] / np.linalg.norm(outward, axis=1)
    return np.diag(np.exp(-4 * np.maximum(upward, 0)))


def artifact_band_weights(band: tuple[float, float]) -> tuple[float, float]:
    """How much muscle and how much eye activity a band holds against the brain's, with 1 for 4 to 40 Hz."""

    def shares(low: float, high: float) -> Array:
        f = np.geomspace(low, high, 50)
        brain = 1 / f
        muscle = f / np.hypot(f, 20)
        eyes = 1 / f**3
        return np.array([muscle @ f, eyes @ f]) / (brain @ f)

    muscle, eyes = np.clip((shares(*band) / shares(4, 40)) ** (1.5, 1), (0.4, 0.15), (5, 4)).tolist()
    return muscle, eyes


# JOINED inverse.adaptive
# The adaptive noise model: brain-like background, plus the muscle and eyes that the guard bands show.
#
#     N = I + MUSCLE·C(above the band) + EYES·C(below the band) + a little of two dipoles in the eyes
#
# Each term is first scaled so that, under the window's inverse covariance M, trace(M·term) is the same. That matches
# the quiet directions of a guard band with those of the window, whatever the band, the rate and the amplifier's
# low-pass. Where a guard is louder than that, it is an artifact.


class ArtifactTerm(NamedTuple):
    weight: float
    stand_in: float  # the weight of a fixed model, where the guard is missing
    faintest: float  # its power against the band's, below which it holds only what leaks from the band
    settled: float  # seconds after which it has half its weight
    fallback: str


MUSCLE = ArtifactTerm(
    weight=1.5,
    stand_in=3.0,
    faintest=1e-4,
    settled=0.01,
    fallback="Muscle cannot be learnt, because the signal holds nothing above the band, so a fixed model stands in. "
    "Lower the top of --band, or record with a higher rate and low-pass.",
)
EYES = ArtifactTerm(
    weight=1.2,
    stand_in=30.0,
    faintest=1e-3,
    settled=4.0,  # it has few cycles a second
    fallback="Eye activity cannot be learnt, because the signal holds nothing below the band, so a fixed model stands "
    "in. To have it learnt, start --band at 2.5 Hz or more, and record with a high-pass of 1 Hz or less.",
)
_MODEL_EYES = 0.3
_BEYOND_REST = 40.0  # with a baseline, a term of this size counts half, and smaller ones ever less
_MEMORY = 20.0  # seconds
_RECENT = 0.4  # the share of each guard's covariance that is from the span of the window, not of the memory
_FEW = 2.5  # independent samples per dimension, below which the loading grows


class AdaptiveNoiseModel(NoiseModel):
    """`present` says whether there is a guard band above the band, and one below it."""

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
        self._made_from = (head, band, timing, present)
        models = whitening.matrix @ np.array([muscle_covariance(head), eye_covariance(head)]) @ whitening.matrix.T
        models *= rank / np.trace(models, axis1=1, axis2=2)[:, None, None]
        # The guards' covariances (recent above, recent below, lasting above, lasting below), the two models, and I
        self._terms = np.concatenate([np.zeros((4, rank, rank)), models, np.eye(rank)[None]])
        self._presence = artifact_band_weights(band)
        self.has_guard_bands = np.array(present)
        self._sfreq = timing.sfreq
        self._memory = max(_MEMORY * timing.sfreq, timing.window_length)
        self._window = timing.window_length
        self._expected = (
            np.diag(whitening.brain_variances) + 0.1 * whitening.sensor_noise()
        )  # of a guard without artifacts
        self._learnt = self._heard = 0  # the samples that the guards' covariances rest on, and all so far
        self._trust = [1.0, 1.0]
        super().__init__(whitening, mixes=False)

    def untrained_copy(self, whitening: Whitening) -> "AdaptiveNoiseModel":
        return AdaptiveNoiseModel(whitening, *self._made_from)

    def set_projector(self, electrodes: ChannelProjector) -> None:
        if self._learnt:
            self.impute_channels()
            self._kept = electrodes.good & self.projector.good
            self.channels_changed = True
            if (electrodes.good & ~self._kept).any():
                self._learnt = min(self._learnt, self._window)  # so that the returning one is soon learnt
        self.projector = electrodes
        self._become(self.covariance, electrodes.invert(self.covariance))

    def impute_channels(self) -> None:
        """A failing electrode's noise must not outlast it, so its share of the guards becomes what the others imply."""
        if not self.channels_changed:
            return
        self.channels_changed, same = False, (self._kept == self.projector.good).all()
        known = self.projector if same else ChannelProjector(self.whitening, self._kept)
        against = known.invert(self._expected)
        fill = self._expected @ against
        sizes = self._terms[:4].reshape(4, -1) @ against.ravel() / known.rank
        unknown = sizes[:, None, None] * (self._expected - fill @ self._expected)
        self._terms[:4] = fill @ self._terms[:4] @ fill.T + unknown

    def loading(self, level: float, share: float, independent: float) -> float:
        return share * level * max(_FEW * self.projector.rank / independent, 1.0)

    def course_loading(self, covariance: Array, share: float) -> Array:
        return share * np.vdot(self.inverse, covariance) / self.projector.rank * self.covariance

    def learn(self, guards: Array, variance: float, held: int) -> None:
        self.impute_channels()
        if n := guards.shape[1]:
            whitened = guards @ self.projector.whitener.T
            scatters = whitened.transpose(0, 2, 1) @ whitened
            self._learnt = self._learnt + n
            self._heard = self._heard + n
            for terms, span in ((self._terms[:2], held), (self._terms[2:4], self._memory)):
                span = max(min(span, self._learnt), n)
                terms *= 1 - n / span
                terms += scatters * (1 / (span * variance))  # so that a change of gain leaves no trace

    def fit_next(self, inverse: Array, level: float) -> None:
        terms = self._terms.reshape(len(self._terms), -1)
        seconds = self._heard / self._sfreq
        traces = (terms @ inverse.ravel()).tolist()
        mix = [0.0, 0.0, 0.0, 0.0, 0.0, _MODEL_EYES]
        for i, guard in enumerate((MUSCLE, EYES)):
            trace = _RECENT * traces[i] + (1 - _RECENT) * traces[i + 2]
            loudness = trace * level / self.projector.rank
            self._trust[i] = trust = loudness**2 / (loudness**2 + guard.faintest**2) if self.has_guard_bands[i] else 0.0
            weight = trust * guard.weight * seconds / (seconds + guard.settled) * traces[6] / (trace + 1e-300)
            mix[i], mix[i + 2] = (self._presence[i] * weight * share for share in (_RECENT, 1 - _RECENT))
            mix[i + 4] += self._presence[i] * (1 - trust) * guard.stand_in
        learnt = np.dot(mix, terms[:6]).reshape(inverse.shape)
        if self.whitening.from_baseline:  # rest is the background then, and only loud artifacts may change that
            learnt = learnt @ np.linalg.solve(learnt + _BEYOND_REST * self._terms[6], learnt)
        covariance = learnt + self._terms[6]
        self._next = covariance, self.projector.invert(covariance)

    def apply_next(self) -> None:
        self._become(*self._next)

    def forget(self) -> None:
        self._learnt = self._heard = 0

    def warnings(self) -> list[str]:
        sure = self._heard > 5 * self._sfreq
        states = zip((MUSCLE, EYES), self.has_guard_bands, self._trust, strict=True)
        return [guard.fallback for guard, there, trust in states if not there or (sure and trust < 0.5)]

    def _become(self, covariance: Array, inverse: Array) -> None:
        self.covariance = covariance
        self.inverse = inverse
        self.backgrounds = covariance[None]
        self.log_precisions = np.log(self.inverse.diagonal() + 1e-300)[None]
        self.revision += 1
