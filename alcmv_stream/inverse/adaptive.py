"""The adaptive noise model: brain-like background, plus the muscle and eyes that the guard bands show.

    N = I + MUSCLE·C(above the band) + EYES·C(below the band) + a little of two dipoles in the eyes

Each term is first scaled so that, under the window's inverse covariance M, trace(M·term) is the same. That matches
the quiet directions of a guard band with those of the window, whatever the band, the rate and the amplifier's
low-pass. Where a guard is louder than that, it is an artifact.
"""

from typing import NamedTuple

import numpy as np

from alcmv_stream.inverse.artifacts import eye_covariance, muscle_covariance, presence
from alcmv_stream.inverse.noise import Noise
from alcmv_stream.inverse.whitening import InUse, Whitening
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.numerics.timing import Timing
from alcmv_stream.results import Array


class Guard(NamedTuple):
    weight: float
    stand_in: float  # the weight of a fixed model, where the guard is missing
    faintest: float  # its power against the band's, below which it holds only what leaks from the band
    settled: float  # seconds after which it has half its weight
    fallback: str


MUSCLE = Guard(
    weight=1.5,
    stand_in=3.0,
    faintest=1e-4,
    settled=0.01,
    fallback="Muscle cannot be learnt, because the signal holds nothing above the band, so a fixed model stands in. "
    "Lower the top of --band, or record with a higher rate and low-pass.",
)
EYES = Guard(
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


class AdaptiveNoise(Noise):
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
        rank, self._made_from = whitening.rank, (head, band, timing, present)
        models = whitening.matrix @ np.array([muscle_covariance(head), eye_covariance(head)]) @ whitening.matrix.T
        models *= rank / np.trace(models, axis1=1, axis2=2)[:, None, None]
        # The guards' covariances (recent above, recent below, lasting above, lasting below), the two models, and I
        self._terms = np.concatenate([np.zeros((4, rank, rank)), models, np.eye(rank)[None]])
        self._presence, self.guarded = presence(band), np.array(present)
        self._sfreq, self._memory = timing.sfreq, max(_MEMORY * timing.sfreq, timing.length)
        self._window = timing.length
        self._expected = np.diag(whitening.brain) + 0.1 * whitening.sensor_noise()  # of a guard without artifacts
        self._learnt = self._heard = 0  # the samples that the guards' covariances rest on, and all so far
        self._trust = [1.0, 1.0]
        super().__init__(whitening, mixes=False)

    def afresh(self, whitening: Whitening) -> "AdaptiveNoise":
        return AdaptiveNoise(whitening, *self._made_from)

    def use(self, electrodes: InUse) -> None:
        if self._learnt:
            self.mend()
            self._kept, self.torn = electrodes.good & self.electrodes.good, True
            if (electrodes.good & ~self._kept).any():
                self._learnt = min(self._learnt, self._window)  # so that the returning one is soon learnt
        self.electrodes = electrodes
        self._become(self.covariance, electrodes.invert(self.covariance))

    def mend(self) -> None:
        """A failing electrode's noise must not outlast it, so its share of the guards becomes what the others imply."""
        if not self.torn:
            return
        self.torn, same = False, (self._kept == self.electrodes.good).all()
        known = self.electrodes if same else InUse(self.whitening, self._kept)
        against = known.invert(self._expected)
        fill = self._expected @ against
        sizes = self._terms[:4].reshape(4, -1) @ against.ravel() / known.rank
        unknown = sizes[:, None, None] * (self._expected - fill @ self._expected)
        self._terms[:4] = fill @ self._terms[:4] @ fill.T + unknown

    def loading(self, level: float, share: float, independent: float) -> float:
        return share * level * max(_FEW * self.electrodes.rank / independent, 1.0)

    def course_loading(self, covariance: Array, share: float) -> Array:
        return share * np.vdot(self.inverse, covariance) / self.electrodes.rank * self.covariance

    def learn(self, guards: Array, variance: float, held: int) -> None:
        self.mend()
        if n := guards.shape[1]:
            whitened = guards @ self.electrodes.whitener.T
            scatters = whitened.transpose(0, 2, 1) @ whitened
            self._learnt, self._heard = self._learnt + n, self._heard + n
            for terms, span in ((self._terms[:2], held), (self._terms[2:4], self._memory)):
                span = max(min(span, self._learnt), n)
                terms *= 1 - n / span
                terms += scatters * (1 / (span * variance))  # so that a change of gain leaves no trace

    def renew(self, inverse: Array, level: float) -> None:
        terms, seconds = self._terms.reshape(len(self._terms), -1), self._heard / self._sfreq
        traces = (terms @ inverse.ravel()).tolist()
        mix = [0.0, 0.0, 0.0, 0.0, 0.0, _MODEL_EYES]
        for i, guard in enumerate((MUSCLE, EYES)):
            trace = _RECENT * traces[i] + (1 - _RECENT) * traces[i + 2]
            loudness = trace * level / self.electrodes.rank
            self._trust[i] = trust = loudness**2 / (loudness**2 + guard.faintest**2) if self.guarded[i] else 0.0
            weight = trust * guard.weight * seconds / (seconds + guard.settled) * traces[6] / (trace + 1e-300)
            mix[i], mix[i + 2] = (self._presence[i] * weight * share for share in (_RECENT, 1 - _RECENT))
            mix[i + 4] += self._presence[i] * (1 - trust) * guard.stand_in
        learnt = np.dot(mix, terms[:6]).reshape(inverse.shape)
        if self.whitening.from_baseline:  # rest is the background then, and only loud artifacts may change that
            learnt = learnt @ np.linalg.solve(learnt + _BEYOND_REST * self._terms[6], learnt)
        covariance = learnt + self._terms[6]
        self._next = covariance, self.electrodes.invert(covariance)

    def adopt(self) -> None:
        self._become(*self._next)

    def forget(self) -> None:
        self._learnt = self._heard = 0

    def warnings(self) -> list[str]:
        sure = self._heard > 5 * self._sfreq
        states = zip((MUSCLE, EYES), self.guarded, self._trust, strict=True)
        return [guard.fallback for guard, there, trust in states if not there or (sure and trust < 0.5)]

    def _become(self, covariance: Array, inverse: Array) -> None:
        self.covariance, self.inverse, self.backgrounds = covariance, inverse, covariance[None]
        self.shapes = np.log(self.inverse.diagonal() + 1e-300)[None]
        self.edition += 1
