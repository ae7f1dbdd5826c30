"""Simulated people: EEG as hard as a real person's, and a trainee whose rhythm responds to reward."""

import math

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.simulation.artifacts import EmgSimulator, EogSimulator
from alcmv_stream.simulation.eeg import ALPHA_HZ, BACKGROUND_RMS, EegSimulator, FilteredNoise, lowpass_sos, pink_sos

# RMS at the electrodes, matched to the median of 15 people of PhysioNet's motor imagery recordings.
DIFFUSE_VOLTS = 9e-6
PATCHES_VOLTS = 9e-6
ALPHA_VOLTS = 3.5e-6
DRIFT_VOLTS = 2e-6
SENSOR_VOLTS = 1.5e-6
# The rest are chosen, not fitted.
BRAIN_CUTOFF_HZ = 30  # above it, EEG is mostly muscle
DRIFT_CUTOFF_HZ = 0.5
N_PATCHES = 24
PATCH_MODULATION_HZ = 0.3
PATCH_LOG_AMPLITUDE_SD = 0.3
ALPHA_MNI_MM = ((-15, -85, 20), (15, -85, 20), (-30, -65, 45), (30, -65, 45), (-50, -60, 0), (50, -60, 0))

TRAINEE_SNR = 0.7  # of the trained rhythm at rest
FLUCTUATION_S = 3.0  # the time constant of its log amplitude's spontaneous changes
FLUCTUATION_SD = 0.3
CREDIT_S = 0.8  # of its own past that a reward is credited to
EXPECTATION_S = 15.0  # over which it comes to expect a rate of reward, and a power of its rhythm
LEARNING_RATE = 0.08  # per second
MAX_SKILL = 0.7  # of the log amplitude: a doubling
SKILL_AT_REST = 0.3  # the share of it that shows outside a block
MAX_RHYTHM_WIDTH_HZ = 6.0  # in a wider band that holds alpha, the rhythm is alpha


class SimulatedPerson(EegSimulator):
    """A simulator whose background has EMG, EOG, uneven brain activity and drifting electrodes.

    Give it a mismatched head, so that the engine's head model is wrong about it too. The seed picks the person.
    """

    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        super().__init__(head, sfreq, seed)
        self.tension = 1.0  # the muscles' steady tone, over the usual: 0.3 is relaxed, and 3 is tense
        self.muscles = EmgSimulator(head.electrodes_mm, sfreq, seed)
        self.eyes = EogSimulator(head.electrodes_mm, sfreq, seed)
        rng, patch_rng, modulation_rng, drift_rng, diffuse_rng = (
            np.random.default_rng([seed, 15, i]) for i in range(5)
        )
        self._patch_patterns = PATCHES_VOLTS * self._random_patterns(rng.choice(head.n_voxels, N_PATCHES), rng)
        alpha_voxels = np.linalg.norm(head.positions_mm[:, None] - ALPHA_MNI_MM, axis=2).argmin(axis=0)
        self._alpha_patterns = ALPHA_VOLTS * self._random_patterns(alpha_voxels, rng)

        n_channels = len(head.channels)
        brain_sos = np.vstack([pink_sos(sfreq), lowpass_sos(sfreq, min(BRAIN_CUTOFF_HZ, 0.4 * sfreq))])
        self._diffuse = FilteredNoise(brain_sos, n_channels, sfreq, diffuse_rng)
        self._patches = FilteredNoise(brain_sos, N_PATCHES, sfreq, patch_rng)
        self._modulation = FilteredNoise(lowpass_sos(sfreq, PATCH_MODULATION_HZ), N_PATCHES, sfreq, modulation_rng)
        self._drift = FilteredNoise(lowpass_sos(sfreq, DRIFT_CUTOFF_HZ), n_channels, sfreq, drift_rng)

    def background(self, n: int) -> Array:
        """The next (n, n_channels) volts of everything but the sources that the caller adds."""
        drift = self._drift(n)
        electrodes = DRIFT_VOLTS * drift + SENSOR_VOLTS * self._sensor_rng.standard_normal(drift.shape)
        return self.brain(n) + self.muscles(n, self.tension) + self.eyes(n) + electrodes

    def brain(self, n: int) -> Array:
        """Activity everywhere, patches that wax and wane, and the little alpha that open eyes leave."""
        # Subtracting the variance gives the log-normal envelopes a mean square of 1.
        envelopes = np.exp(PATCH_LOG_AMPLITUDE_SD * self._modulation(n) - PATCH_LOG_AMPLITUDE_SD**2)
        patches = self._patches(n) * envelopes
        alpha = np.column_stack([self.rhythm(n, ALPHA_HZ, key=1000 + i) for i in range(len(ALPHA_MNI_MM))])
        diffuse = DIFFUSE_VOLTS * self._diffuse(n) @ self._mixing
        return diffuse + patches @ self._patch_patterns + alpha @ self._alpha_patterns

    def _random_patterns(self, voxels: Array, rng: np.random.Generator) -> Array:
        """The patterns of dipoles with random orientations, which together have an RMS of 1 at the electrodes."""
        patterns = np.array([self.dipole(int(voxel), rng.standard_normal(3)) for voxel in voxels])
        return patterns / patterns.std(axis=1, keepdims=True) / np.sqrt(len(voxels))


class SimulatedTrainee:
    """A person with a rhythm in one region, who learns by reinforcement: rewarded fluctuations become a habit.

    It is not told what is wanted, so it learns to go up or down as the protocol asks, and learns nothing from a sham.
    Set `training` and `rewarded` as the feedback comes.
    """

    def __init__(self, head: LeadField, sfreq: float, region: Array, band: tuple[float, float], seed: int = 0) -> None:
        self.training = False
        self.rewarded = False
        self.skill = 0.0  # what it has learnt to add to the rhythm's log amplitude
        self._person = SimulatedPerson(head, sfreq, seed)
        self._sfreq = sfreq
        self._rng = np.random.default_rng([seed, 15])
        holds_alpha = band[0] <= ALPHA_HZ[0] and ALPHA_HZ[1] <= band[1]
        self._band = ALPHA_HZ if holds_alpha and band[1] - band[0] > MAX_RHYTHM_WIDTH_HZ else band
        positions = head.positions_mm[region]
        central_voxel = int(region[np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmin()])
        pattern = self._person.dipole(central_voxel)
        self._pattern = TRAINEE_SNR * BACKGROUND_RMS * pattern / pattern.std()
        self._fluctuation = 0.0
        self._effort = 0.0  # the part of the skill that is applied now
        self._log_amplitude = 0.0
        self._expected_reward = 0.5
        self._recent_power = 1.0
        self._usual_power = 1.0

    def volts(self, n: int) -> Array:
        """The next (n, n_channels) samples. Take a tenth of a second or so at a time."""
        seconds = n / self._sfreq
        decay = math.exp(-seconds / FLUCTUATION_S)
        innovation = FLUCTUATION_SD * math.sqrt(1 - decay**2) * self._rng.standard_normal()
        self._fluctuation = decay * self._fluctuation + innovation
        if self.training:
            self._learn(seconds)
        target = self.skill if self.training else self.skill * SKILL_AT_REST
        self._effort += min(seconds, 1) * (target - self._effort)

        log_amplitude = self._fluctuation + self._effort
        envelope = np.exp(np.linspace(self._log_amplitude, log_amplitude, n))
        self._log_amplitude = log_amplitude
        course = envelope * self._person.rhythm(n, self._band, key=15)
        self._recent_power += min(seconds / CREDIT_S, 1) * (float(np.square(course).mean()) - self._recent_power)
        self._usual_power *= (self._recent_power / self._usual_power) ** min(seconds / EXPECTATION_S, 1)
        return self._person.background(n) + np.outer(course, self._pattern)

    def _learn(self, seconds: float) -> None:
        """Move the skill by the reward's prediction error times the rhythm's deviation from its usual amplitude."""
        prediction_error = self.rewarded - self._expected_reward
        deviation = math.log(self._recent_power / self._usual_power) / 2
        self._expected_reward += min(seconds / EXPECTATION_S, 1) * prediction_error
        skill = self.skill + LEARNING_RATE * seconds * prediction_error * deviation
        self.skill = min(max(skill, -MAX_SKILL), MAX_SKILL)
