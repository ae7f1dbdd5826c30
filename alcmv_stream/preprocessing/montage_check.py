"""Whether the samples fit the montage that their labels describe, and if not, what was mixed up.

The partial correlation of two channels is what they share that no third one explains. On a head it is high between
neighbours and near zero elsewhere, whatever the reference, and however strong one source is. A score is the cosine
between the signal's partial correlations and those that the head model expects. Real EEG scores 0.7 to 0.95 under its
own labels, and about 0 under shuffled ones. A cap that is mirrored left to right scores the same as a right one.
"""

import functools
import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing.bad_channels import fast_median
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.preprocessing.subspace import DataSubspace, find_subspace
from alcmv_stream.results import Array

# Tuned constants, all chosen, not fitted. scripts/validation/montage_check.py measures their false alarms and finds.

# The evidence
_BAND_HZ = (2.0, 20.0)  # above it EMG takes over, which is not smooth across the scalp
_BLOCK_S = 0.375  # four blocks, and the work on them, end before a default window is full
_MIN_BLOCKS = 4  # before the first verdict
_EARLY_BLOCKS = 16  # until then every second block brings a verdict, and later every fourth
_FORGETTING = 0.95  # of the evidence is left after each block, so it spans about eight seconds
_MAX_SFREQ = 1000.0  # a faster signal is averaged down to below twice this
_MAX_STEPS = 11  # that the work on one block is spread over
_STEP_RATIO_SAMPLES = 48  # of a block, that `step_ratio` looks at
_MIN_LIVE_SHARE = 0.75  # of the channels, for a block to count
# Powers, against the median channel's
_MAX_CHANNEL_POWER = 9.0  # a louder channel is turned down to this
_SWAMPING_POWER = 1e6  # such a channel leaks into the others, and its block does not count
_RIDGE = 1.6  # of the partial correlations
_FINE_RIDGE = 0.3  # of `count_shared_patterns`
_MIN_BACKGROUND = 1e-3  # of the whole power; what the strongest pattern leaves below this is rounding

# What the signal must have before it is judged
_MIN_STRUCTURE = 0.5  # of the norm of the model's partial correlations; a signal with less is sensor noise
_MIN_RICHNESS = 0.25  # see `background_richness`
_MIN_PATTERNS = 4.0  # see `count_shared_patterns`
_CHANNELS_PER_PATTERN = 4.5  # a small cap needs only one pattern for this many channels
_MIN_CHANNELS = 12  # for a low score alone to count; with fewer it can be chance
_MIN_CHANNELS_FOR_CHAIN = 20  # smaller caps are often wired round the head, so that each channel does resemble the next

# Scores, and differences of scores
_EXPLAINED = 0.6  # a mix-up is named only if undoing it scores this
_MARGIN = 0.08  # and beats the labels as they are by this,
_SMALL_CAP_MARGIN = 1.6  # plus this over the number of channels, because few pairs agree with anything more easily
_BEYOND_DOUBT = 0.5  # a mix-up that beats the labels by this needs no count of patterns
_LOW_SCORE = 0.48  # a score below this is a misfit by itself,
_SMALL_CAP_LOW_SCORE = 2.4  # less this over the number of channels
_SWAP_GAIN = 0.35  # how much better each of two channels must score at the other's place
_STRAY_GAIN = 0.43  # the same for one of several that belong anywhere else
_CHANCE_SCORE = 0.15  # a noisy channel scores this somewhere
_MIN_ROW_NORM = 0.8  # of the model's mean; a channel that resembles the others less has less say in where it belongs
_MAX_NAMED = 8  # stray channels are named if they are no more than this,
_MIN_SCORE_TO_NAME = 0.4  # and the cap as a whole still scores this
_HYSTERESIS = 0.6  # of the margins is enough to keep up a verdict, so that it does not flicker
_EARLY_CAUTION = 3.0  # the margins grow by this over the number of blocks
_SHIFTS = (1, -1, 2, -2, 3, -3)  # of the labels, that are tried

# Transposed packets. A row then holds successive samples of one electrode, so each channel resembles the next: a chain.
_CHAIN_CORRELATION = 0.8
_CHAIN_MARGIN_FACTOR = 1.4  # neighbouring inputs with a shared fault look like a chain too
_CHAIN_SCORE = 0.25  # a chain is a misfit by itself if it beats both this and the labels
_CHAIN_LEAD = 0.15  # by this
_CHAIN_SCORE_TO_NAME = 0.2
_MAX_STEP_RATIO = 10.0  # see `step_ratio`
_UNEXPLAINED = "do not resemble their neighbours on the head"
_TRANSPOSED = (
    "Each channel resembles the next in the stream, and not its neighbours on the head, so the packets seem to be "
    "transposed. The program that sends or wrote them must give every channel of one sample, and then the next sample."
)


def check_montage(volts: Array, sfreq: float, head: LeadField, subspace: DataSubspace | None = None) -> str | None:
    """The warning, if any, at the end of (n_samples, n_channels) raw volts. Under 1.5 s there is never one.

    `subspace` is what earlier cleaning did to them. By default it is found from them.
    """
    subspace = subspace or find_subspace(head, [volts], sfreq=sfreq)
    warning = None
    for assumed in (replace(subspace, inverted=np.zeros_like(subspace.inverted)), subspace):
        check = MontageCheck(head, sfreq)
        check.allow_for(assumed)
        check.process(volts)
        check.process(np.full((check.until_verdict, volts.shape[1]), np.nan))
        warning = check.warning
        # Inverted leads are undone only where no mix-up explains a misfit, since a misplaced lead can look inverted.
        if not (warning and _UNEXPLAINED in warning and subspace.inverted.any()):
            break
    return warning


class MontageCheck:
    """Watches a signal. `warning` is None, or a sentence while the samples plainly do not fit the head's electrodes.

    `n_judged` is the number of samples that it rests on. The work on one block is done in small steps while the next
    block arrives. Its verdict takes effect at a fixed count of samples, so neither chunk sizes nor spare time change
    any result.
    """

    def __init__(self, head: LeadField, sfreq: float) -> None:
        n_channels = len(head.channels)
        self.warning: str | None = None
        self.n_judged = 0
        self._head = head
        self._subspace = DataSubspace.declared(n_channels)
        self._signs: Array | None = None  # that undo inverted leads
        self._projection: Array | None = None  # that takes out the removed patterns
        self._diagnosis = MixupDiagnosis(head.brain_covariance, head.channels)
        self._decimation = max(int(sfreq // _MAX_SFREQ), 1)
        self._sfreq = sfreq / self._decimation
        self._leftover = np.zeros((0, n_channels))  # too few samples to make one decimated sample
        self._block = np.zeros((round(_BLOCK_S * self._sfreq), n_channels))
        self._n_filled = 0  # rows of that block
        self._n_in_whole_blocks = 0  # raw samples
        self._n_blocks = 0  # that gave a covariance
        self._split_covs = np.zeros((2, n_channels, n_channels))
        self._step_ratios: deque[float] = deque(maxlen=2)
        self._work: Iterator[None] = iter(())  # on the last whole block
        self._n_steps = _MAX_STEPS  # of that work that were taken
        self._step_interval = max(len(self._block) // (_MAX_STEPS + 1), 1)  # samples
        self._next_warning: str | None = None
        _band_basis(len(self._block), self._sfreq)  # cached now, so that it delays no update

    @property
    def until_verdict(self) -> int:
        """The number of raw samples after which `warning` can next change."""
        due = _MAX_STEPS * self._step_interval - self._n_filled
        if due <= 0:
            due += len(self._block)
        return due * self._decimation - len(self._leftover)

    def process(self, volts: Array) -> None:
        """Take the next (n_samples, n_channels) raw volts."""
        if self._decimation > 1:
            volts = self._decimate(volts)
        block = self._block
        while self._n_filled + len(volts) >= len(block):
            room = len(block) - self._n_filled
            block[self._n_filled :] = volts[:room]
            volts = volts[room:]
            self._take_due_steps(len(block))
            self._work = self._judge_block(block.copy())
            self._n_steps = 0
            self._n_filled = 0
            self._n_in_whole_blocks += len(block) * self._decimation
        block[self._n_filled : self._n_filled + len(volts)] = volts
        self._n_filled += len(volts)
        self._take_due_steps(self._n_filled)

    def allow_for(self, subspace: DataSubspace, keep_warning: bool = False) -> None:
        """Expect what projectors, ICA and inverted leads make of EEG. Call it only where a verdict has just fallen.

        If that changes anything, the evidence begins afresh, and the warning is withdrawn unless `keep_warning`.
        """
        old = self._subspace
        same_patterns = np.array_equal(subspace.removed, old.removed) and subspace.low_rank == old.low_rank
        explained = self.warning is not None and _UNEXPLAINED not in self.warning  # a misplaced lead can look inverted
        if same_patterns and (explained or np.array_equal(subspace.inverted, old.inverted)):
            return
        self._subspace = subspace
        self._signs = np.where(subspace.inverted, -1.0, 1.0) if subspace.inverted.any() else None
        self._projection = None
        expected = self._head.brain_covariance
        if len(subspace.removed):
            self._projection = subspace.projection(np.ones(len(expected), bool))
            expected = self._projection @ expected @ self._projection
        self._diagnosis = MixupDiagnosis(expected, self._head.channels)
        self._split_covs[:] = 0
        self._n_blocks = 0
        if not keep_warning:
            self.warning = None
            self._next_warning = None

    def gap(self) -> None:
        """The block that is being filled is not continuous, and will not count."""
        self._block[: self._n_filled] = np.nan

    def work_ahead(self) -> None:
        """Take the next step now, when there is time, and not when its samples come."""
        if self._n_steps < _MAX_STEPS:
            finished = next(self._work, True)
            self._n_steps = _MAX_STEPS if finished else self._n_steps + 1

    def _take_due_steps(self, n_filled: int) -> None:
        while self._n_steps < min(n_filled // self._step_interval, _MAX_STEPS):
            self.work_ahead()
        if n_filled >= _MAX_STEPS * self._step_interval:
            self.warning = self._next_warning
            self.n_judged = self._n_in_whole_blocks

    def _decimate(self, volts: Array) -> Array:
        volts = np.concatenate([self._leftover, volts])
        n_whole = len(volts) - len(volts) % self._decimation
        self._leftover = volts[n_whole:]
        with np.errstate(all="ignore"):
            return volts[:n_whole].reshape(-1, self._decimation, volts.shape[1]).sum(axis=1)

    def _judge_block(self, block: Array) -> Iterator[None]:
        """Add a block to the evidence, and set the next warning if one is due. It yields between steps."""
        cov = block_covariance(block if self._signs is None else block * self._signs, self._sfreq, self._projection)
        if cov is None:
            return
        split_cov = self._split_covs[self._n_blocks % 2]
        split_cov *= _FORGETTING**2
        split_cov += cov
        self._n_blocks += 1
        n_blocks = self._n_blocks
        interval = 2 if n_blocks < _EARLY_BLOCKS else 4
        verdict_due = n_blocks >= _MIN_BLOCKS and n_blocks % interval == 0
        if verdict_due or n_blocks < _MIN_BLOCKS:
            yield
            self._step_ratios.append(step_ratio(block[:_STEP_RATIO_SAMPLES]))
        if verdict_due:
            yield
            oldest_weight = _FORGETTING**n_blocks
            n_effective = (1 - oldest_weight) / (1 + oldest_weight) * (1 + _FORGETTING) / (1 - _FORGETTING)
            evidence = MontageEvidence(self._split_covs, n_effective, min(self._step_ratios))
            cause = yield from self._diagnosis.diagnose(evidence, was_misfit=self._next_warning is not None)
            if self._subspace.low_rank and cause != _TRANSPOSED:  # a few components need not resemble a whole brain
                cause = None
            self._next_warning = cause and f"The samples do not fit the cap, so no place can be trusted. {cause}"


class MontageEvidence(NamedTuple):
    """What the recent blocks of a signal say."""

    split_covs: Array  # (2, n_channels, n_channels), of alternate blocks; what they share is no chance
    n_blocks: float  # how many blocks of equal weight they are worth together
    step_ratio: float  # the lesser of the last two measurements


class MixupHypothesis(NamedTuple):
    """Another arrangement of the channels than the labels give."""

    expected: Array  # (n_channels²,): its partial correlations, of unit norm
    cause: str
    margin_factor: float = 1.0  # how many times the usual margin it must win by


class MixupDiagnosis:
    """Names the likely mix-up. `brain_cov` is the covariance that the head model expects of channels with `names`."""

    def __init__(self, brain_cov: Array, names: Sequence[str]) -> None:
        self._names = names
        self._expected = _expected_correlations(brain_cov)
        self._norm = float(np.linalg.norm(self._expected))
        self._row_norms = np.linalg.norm(self._expected, axis=1)
        order = np.arange(len(names))
        self._hypotheses = [self._relabelling(order[::-1], "The labels seem to be in reverse order")]
        for shift in _SHIFTS:
            cause = f"The labels seem to be shifted by {abs(shift)} channel{'s' * (abs(shift) > 1)}"
            self._hypotheses.append(self._relabelling(np.roll(order, shift), cause))
        chain = _expected_correlations(_CHAIN_CORRELATION ** np.abs(order - order[:, None])).ravel()
        self._hypotheses.append(MixupHypothesis(chain / np.linalg.norm(chain), _TRANSPOSED, _CHAIN_MARGIN_FACTOR))
        self._expected_by_hypothesis = np.array([hypothesis.expected for hypothesis in self._hypotheses])

    def diagnose(self, evidence: MontageEvidence, was_misfit: bool) -> Generator[None, None, str | None]:
        """The likely cause of a plain misfit, or None. It yields between steps, so that the work can be spread."""
        n_channels = len(self._names)
        lenience = _HYSTERESIS if was_misfit else 1

        # 1. Score the labels as they are, on the structure that both halves of the evidence share.
        covs, backgrounds = normalize_covariances(evidence.split_covs)
        richness = background_richness(*backgrounds)
        yield
        first = partial_correlations(covs[0])
        yield
        second = partial_correlations(covs[1])
        yield
        observed = (first + second) / 2
        norm = max(float(np.vdot(first, second)), 0.0) ** 0.5
        has_structure = norm > lenience * _MIN_STRUCTURE * self._norm
        score = self._score(observed, norm) if has_structure else -math.inf
        if evidence.step_ratio > lenience * _MAX_STEP_RATIO and score <= _EXPLAINED:
            return _TRANSPOSED
        if not has_structure:
            return None

        # 2. Score the reversed, shifted and transposed arrangements.
        scores = (self._expected_by_hypothesis @ observed.ravel() / norm).tolist()
        chain_score = scores[-1]
        if richness < lenience * _MIN_RICHNESS:  # transposing can leave one pattern that dwarfs the rest
            plainly_chained = n_channels >= _MIN_CHANNELS_FOR_CHAIN and chain_score > max(score, 0) + _EXPLAINED
            return _TRANSPOSED if plainly_chained else None
        strictness = lenience * (1 + _EARLY_CAUTION / evidence.n_blocks)
        margin = strictness * (_MARGIN + _SMALL_CAP_MARGIN / n_channels)
        candidates = [
            (other_score, hypothesis.cause)
            for other_score, hypothesis in zip(scores, self._hypotheses, strict=True)
            if other_score > score + hypothesis.margin_factor * margin
        ]
        yield

        # 3. Score the arrangement in which pairs of leads are swapped, and take the best of all.
        gains = self._relocation_gains(observed)
        yield
        swaps = _find_swaps(gains, strictness * _SWAP_GAIN)
        if swaps:
            swapped_score = self._score(_undo_swaps(observed, swaps), norm)
            if swapped_score > score:
                candidates.append((swapped_score, self._describe_swaps(swaps)))
        cause: str | None
        best_score, cause = max(candidates, default=(0.0, ""))
        if best_score <= _EXPLAINED:
            cause = self._describe_unexplained(gains, score, chain_score, strictness)
        if cause is None or best_score > max(_EXPLAINED, score + _BEYOND_DOUBT):
            return cause

        # 4. A few sources in noise, as in a simple simulation, show only a part of the cap, and rightly score low.
        yield
        first_precision = precision(covs[0], _FINE_RIDGE)
        yield
        n_patterns = count_shared_patterns(first_precision, precision(covs[1], _FINE_RIDGE))
        return cause if n_patterns > lenience * min(_MIN_PATTERNS, n_channels / _CHANNELS_PER_PATTERN) else None

    def _score(self, observed: Array, norm: float) -> float:
        return float(np.vdot(observed, self._expected)) / (norm * self._norm)

    def _relabelling(self, places: Array, cause: str) -> MixupHypothesis:
        """The hypothesis that channel i lies where the labels put channel `places[i]`."""
        i = len(places) // 4
        example = f"the channel called {self._names[i]} looks like {self._names[places[i]]}"
        expected = self._expected[np.ix_(places, places)].ravel() / self._norm
        advice = "Name the channels in the amplifier's order with --labels."
        return MixupHypothesis(expected, f"{cause}: {example}. {advice}")

    def _relocation_gains(self, observed: Array) -> Array:
        """(n_channels, n_channels): how much better channel i would score at the place of channel j than at its own."""
        row_norms = np.sqrt(np.einsum("ij,ij->i", observed, observed))
        row_norms = np.maximum(row_norms, _MIN_ROW_NORM * self._row_norms.mean())
        scores = (observed @ self._expected + observed * self._expected) / (row_norms[:, None] * self._row_norms)
        return scores - np.maximum(scores.diagonal(), _CHANCE_SCORE)[:, None]

    def _describe_swaps(self, swaps: list[tuple[int, int]]) -> str:
        pairs = ", and of ".join(f"{self._names[i]} and {self._names[j]}" for i, j in swaps)
        return (
            f"The leads of {pairs} seem to be swapped: each looks like the other's neighbours. Check their plugs, "
            "or correct the names with --labels."
        )

    def _describe_unexplained(self, gains: Array, score: float, chain_score: float, strictness: float) -> str | None:
        """The words for a misfit that no single hypothesis explains, if there is one."""
        n_channels = len(gains)
        strays = np.flatnonzero(gains.max(axis=1) > strictness * _STRAY_GAIN).tolist()
        scores_low = score < (_LOW_SCORE - _SMALL_CAP_LOW_SCORE / n_channels) / strictness
        chained = n_channels >= _MIN_CHANNELS_FOR_CHAIN and chain_score > max(score, _CHAIN_SCORE) + _CHAIN_LEAD
        many_strays = len(strays) >= 3 + n_channels / 32
        if n_channels < _MIN_CHANNELS or not (scores_low or chained or many_strays):
            return None
        if chain_score > max(_CHAIN_SCORE_TO_NAME, score):
            return _TRANSPOSED
        subject = "The electrodes"
        if 0 < len(strays) <= _MAX_NAMED and score > _MIN_SCORE_TO_NAME:
            subject = ", ".join(self._names[i] for i in strays)
        return (
            f"{subject} {_UNEXPLAINED}. Check that the labels are in the amplifier's "
            "order (--labels), that --montage is this cap, and that the packets are not transposed."
        )


def _find_swaps(gains: Array, margin: float) -> list[tuple[int, int]]:
    """The pairs of channels of which each gains at the other's place, the plainest first."""
    positive = np.maximum(gains, 0)
    mutual = np.sqrt(positive * positive.T)
    swaps = []
    while mutual.max() > margin:
        i, j = sorted(divmod(int(mutual.argmax()), len(mutual)))
        swaps.append((i, j))
        mutual[[i, j]] = 0
        mutual[:, [i, j]] = 0
    return swaps


def _undo_swaps(matrix: Array, swaps: list[tuple[int, int]]) -> Array:
    order = np.arange(len(matrix))
    for i, j in swaps:
        order[[i, j]] = j, i
    return matrix[np.ix_(order, order)]


@functools.lru_cache(maxsize=8)
def _band_basis(n_samples: int, sfreq: float) -> Array:
    """Tapered cosines (n, n_samples) in the band, blind to drift and line noise, weighted to level a 1/f spectrum."""
    indices = np.arange(n_samples)
    ramp = (indices + 0.5) / n_samples
    freqs = indices * sfreq / (2 * n_samples)
    orders = np.flatnonzero((freqs >= _BAND_HZ[0]) & (freqs <= _BAND_HZ[1]))[:, None]
    tukey = np.sin(2 * np.pi * np.minimum(np.minimum(ramp, 1 - ramp), 0.25)) ** 2
    cosines = np.cos(np.pi * orders * ramp) * tukey * np.sqrt(freqs[orders])
    line_noise = [wave(2 * np.pi * freq * indices / sfreq) for freq in LINE_FREQS for wave in (np.sin, np.cos)]
    nuisance = np.linalg.qr(np.array([ramp**0, ramp, ramp**2, *line_noise]).T)[0]
    return cosines - cosines @ nuisance @ nuisance.T


def block_covariance(block: Array, sfreq: float, projection: Array | None = None) -> Array | None:
    """The covariance in the band of (n_samples, n_channels) raw samples, in which the median channel has a power of 1.

    So a blink weighs no more than a quiet moment. A flat, missing or duplicated channel resembles no other.
    With too many of those, or with one channel that swamps the rest, there is no covariance.
    `projection` (n_channels, n_channels) is applied to the samples.
    """
    with np.errstate(all="ignore"):
        coefficients = _band_basis(len(block), sfreq) @ (block - block[0])
        sizes = np.abs(coefficients).sum(axis=0)
    unique = (sizes == sizes[:, None]).sum(axis=0) == 1
    live = (sizes > 0) & (sizes < 1e9) & unique
    if live.sum() < _MIN_LIVE_SHARE * len(live):
        return None
    coefficients = np.where(live, coefficients - fast_median(coefficients[:, live])[:, None], 0.0)
    if projection is not None:
        coefficients = coefficients @ projection * live
    power = np.einsum("ij,ij->j", coefficients, coefficients)
    median_power = fast_median(power[live])
    if not power.max() < _SWAMPING_POWER * median_power:
        return None
    coefficients /= np.sqrt(np.maximum(median_power, power / _MAX_CHANNEL_POWER))
    cov = coefficients.T @ coefficients
    cov.flat[:: len(live) + 1] += ~live
    return cov


def step_ratio(block: Array) -> float:
    """How far raw samples move from one to the next, over the usual step from one channel to the next.

    It is about 1 or less in EEG. In transposed packets a channel jumps between the electrodes' offsets.
    """
    with np.errstate(all="ignore"):
        steps = block[1:] - block[:-1]
        over_time = fast_median(np.abs(steps - fast_median(steps)[:, None]).mean(axis=0))
        over_channels = fast_median(np.abs(block[:, 1:] - block[:, :-1]).ravel())
        ratio = over_time / over_channels
    return float(ratio) if np.isfinite(ratio) else 0.0


def normalize_covariances(covs: Array) -> tuple[Array, Array]:
    """Average-reference covariances (n, n_channels, n_channels). Also gives their backgrounds.

    A background is the covariance without the strongest pattern of them all. Both are scaled so that the background's
    median channel has a power of 1. So one strong source does not hide the rest.
    """
    means = covs.mean(axis=1, keepdims=True)
    referenced = covs - means - (means - means.mean(axis=2, keepdims=True)).mT
    total = referenced.sum(axis=0)
    pattern = total[total.diagonal().argmax()]
    for _ in range(3):  # the power method
        pattern = total @ pattern
    images = referenced @ pattern
    scaled_images = images / (images @ pattern + 1e-300)[:, None]
    backgrounds = referenced - images[:, :, None] * scaled_images[:, None]
    floor = _MIN_BACKGROUND * total.trace() / (len(total) * len(referenced)) + 1e-12
    levels = np.maximum(fast_median(backgrounds.diagonal(0, 1, 2)), floor)[:, None, None]
    return referenced / levels, backgrounds / levels


def background_richness(first: Array, second: Array) -> float:
    """How far the backgrounds of two stretches of signal agree in being more than sensor noise.

    It is about 0 for a single source in such noise, which says too little about the cap, and more for EEG.
    """
    n_channels = len(first)
    powers = first.trace() * second.trace()
    if not powers > n_channels**2 / 4:
        return 0.0
    return float((n_channels - 2) * np.vdot(first, second) / powers - 1)


def precision(cov: Array, ridge: float) -> Array:
    """(cov + ridge·I)⁻¹ of a normalized covariance, without the direction of the reference."""
    n_channels = len(cov)
    loaded = cov.copy()
    loaded.flat[:: n_channels + 1] += ridge
    return np.linalg.inv(loaded) - 1 / (n_channels * ridge)


def count_shared_patterns(first: Array, second: Array) -> float:
    """About how many patterns stand out from the noise in both of two stretches, from the `precision` of each."""
    rank = len(first) - 1
    return float(rank * (rank * np.vdot(first, second) / (first.trace() * second.trace()) - 1))


def partial_correlations(cov: Array) -> Array:
    """-Pᵢⱼ / √(Pᵢᵢ·Pⱼⱼ) for the `precision` P of a normalized covariance, less its mean. The diagonal is zero."""
    n_channels = len(cov)
    inverse = precision(cov, _RIDGE)
    scale = inverse.diagonal() ** -0.5
    correlations = inverse * scale * -scale[:, None]
    correlations -= (correlations.sum() + n_channels) / (n_channels**2 - n_channels)
    correlations.flat[:: n_channels + 1] = 0
    return correlations


def _expected_correlations(cov: Array) -> Array:
    normalized, _ = normalize_covariances(cov[None])
    return partial_correlations(normalized[0])
