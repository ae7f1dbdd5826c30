"""A person whose rhythm in one region responds to reward."""

import math

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.simulation.artifacts import EmgSimulator, EogSimulator
from alcmv_stream.simulation.eeg import BACKGROUND_RMS, EegSimulator, FilteredNoise, lowpass_sos, pink_sos

# JOINED simulate.person
# EEG as hard as a real person's. Its levels are those of the median person of PhysioNet's motor imagery recordings.


_PATCHES = 24
# RMS at the electrodes
_EVEN_VOLTS = 9e-6
_PATCHES_VOLTS = 9e-6
_ALPHA_VOLTS = 3.5e-6
_DRIFT_VOLTS = 2e-6
_SENSOR_VOLTS = 1.5e-6
_ALPHA_AT = ((-15, -85, 20), (15, -85, 20), (-30, -65, 45), (30, -65, 45), (-50, -60, 0), (50, -60, 0))  # MNI mm


class SimulatedPerson(EegSimulator):
    """A simulator whose background has muscle, blinks, eye movements, uneven brain activity and drifting electrodes.

    Give it `spheres.wrong_head(head)`, so that the engine's model is wrong about it too. The seed picks the person.
    """

    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        super().__init__(head, sfreq, seed)
        self.tension = 1.0  # the muscles' steady tone, over the usual: 0.3 is relaxed, and 3 is tense
        self.muscles = EmgSimulator(head.electrodes_mm, sfreq, seed)
        self.eyes = EogSimulator(head.electrodes_mm, sfreq, seed)
        rng, *streams = (np.random.default_rng([seed, 15, key]) for key in range(5))
        self._patches = _PATCHES_VOLTS * self._anyhow(rng.choice(head.n_voxels, _PATCHES), rng)
        nearest = np.linalg.norm(head.positions_mm[:, None] - _ALPHA_AT, axis=2).argmin(axis=0)
        self._alpha = _ALPHA_VOLTS * self._anyhow(nearest, rng)
        spectrum = np.vstack(
            [pink_sos(sfreq), lowpass_sos(sfreq, min(30, 0.4 * sfreq))]
        )  # above 30 Hz, EEG is mostly muscle
        self._even = FilteredNoise(spectrum, len(head.channels), sfreq, streams[3])
        self._activity = FilteredNoise(spectrum, _PATCHES, sfreq, streams[0])
        self._waxing = FilteredNoise(lowpass_sos(sfreq, 0.3), _PATCHES, sfreq, streams[1])
        self._drift = FilteredNoise(lowpass_sos(sfreq, 0.5), len(head.channels), sfreq, streams[2])

    def background(self, n: int) -> Array:
        """The next (n, n_channels) volts of everything but the sources that the caller adds."""
        drift = self._drift(n)
        electrodes = _DRIFT_VOLTS * drift + _SENSOR_VOLTS * self._sensors.standard_normal(drift.shape)
        return self.brain(n) + self.muscles(n, self.tension) + self.eyes(n) + electrodes

    def brain(self, n: int) -> Array:
        """Activity everywhere, patches that wax and wane, and the little alpha that open eyes leave."""
        patches = self._activity(n) * np.exp(0.3 * self._waxing(n) - 0.09)
        alpha = np.column_stack([self.rhythm(n, (8.0, 13.0), 1000 + i) for i in range(len(_ALPHA_AT))])
        return _EVEN_VOLTS * self._even(n) @ self._mixing + patches @ self._patches + alpha @ self._alpha

    def _anyhow(self, voxels: Array, rng: np.random.Generator) -> Array:
        """The patterns of dipoles that point anywhere, and together have an RMS of 1 at the electrodes."""
        patterns = np.array([self.dipole(int(voxel), rng.standard_normal(3)) for voxel in voxels])
        return patterns / patterns.std(axis=1, keepdims=True) / np.sqrt(len(voxels))


# JOINED simulate.trainee
# A person whose rhythm in one region responds to reward.


_STRENGTH = 0.7  # of the rhythm at rest, over the background
# the seconds and the standard deviation of its log amplitude's own swings
_WANDERING = 3.0
_SPREAD = 0.3
_NOTICING = 0.8  # seconds of its own past that a reward is credited to
_EXPECTING = 15.0  # seconds over which it comes to expect a share of reward, and a strength of its rhythm
_LEARNING = 0.08  # per second
_MOST = 0.7  # of the log amplitude: a doubling
_KEPT = 0.3  # of its skill shows outside a block
_WIDEST = 6.0  # Hz; in a wider band the rhythm is alpha


class SimulatedTrainee:
    """It learns by trial and error: a swing that was rewarded more than usual becomes a habit.

    It is not told what is wanted, so it learns to go up or down as the protocol asks, and learns nothing from a sham.
    Set `training` and `rewarded` as the feedback comes.
    """

    def __init__(self, head: LeadField, sfreq: float, region: Array, band: tuple[float, float], seed: int = 0) -> None:
        self.training = self.rewarded = False
        self.skill = 0.0  # what it has learnt to add to the rhythm's log amplitude
        self._person = SimulatedPerson(head, sfreq, seed)
        self._sfreq = sfreq
        self._rng = np.random.default_rng([seed, 15])
        self._band = (8.0, 13.0) if band[1] - band[0] > _WIDEST and band[0] <= 8 < 13 <= band[1] else band
        places = head.positions_mm[region]
        pattern = self._person.dipole(int(region[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]))
        self._pattern = _STRENGTH * BACKGROUND_RMS * pattern / pattern.std()
        self._swing = self._effort = self._level = 0.0
        self._expected = 0.5
        self._felt = self._usual = 1.0  # the rhythm's power, just now and of late

    def volts(self, n: int) -> Array:
        """The next (n, n_channels) samples. Take a tenth of a second or so at a time."""
        seconds = n / self._sfreq
        memory = math.exp(-seconds / _WANDERING)
        self._swing = memory * self._swing + _SPREAD * math.sqrt(1 - memory**2) * self._rng.standard_normal()
        if self.training:
            surprise = self.rewarded - self._expected
            unusual = math.log(self._felt / self._usual) / 2
            self._expected += min(seconds / _EXPECTING, 1) * surprise
            self.skill = min(max(self.skill + _LEARNING * seconds * surprise * unusual, -_MOST), _MOST)
        self._effort += min(seconds, 1) * (self.skill * (1 if self.training else _KEPT) - self._effort)
        before = self._level
        self._level = self._swing + self._effort
        course = np.exp(np.linspace(before, self._level, n)) * self._person.rhythm(n, self._band, key=15)
        self._felt += min(seconds / _NOTICING, 1) * (float(np.square(course).mean()) - self._felt)
        self._usual *= (self._felt / self._usual) ** min(seconds / _EXPECTING, 1)
        return self._person.background(n) + np.outer(course, self._pattern)
