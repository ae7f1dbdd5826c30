"""Watching whether the samples fit the cap that their labels describe."""

import functools
import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing.bad_channels import fast_median
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.results import Array

# JOINED clean.likeness
# Which electrodes resemble each other, in a signal or in a head model.
#
# Likeness is the partial correlation of two electrodes: what they share that no third one explains. On a head it
# is high between neighbours and near zero elsewhere, whatever the reference, and however strong one source is.


BAND = (2.0, 20.0)  # Hz; above it muscle takes over, which is not smooth across the scalp
_LOUDEST = 9.0  # times the median electrode's power; a louder electrode is turned down to this
_SWAMPING = 1e6  # times that power; such a signal leaks into the other channels
_FAINTEST = 1e-3  # of the whole power; what one source leaves below that is rounding
_RIDGE = 1.6  # times the median electrode's power, apart from the strongest source


@functools.lru_cache(maxsize=8)
def _waves(n: int, sfreq: float) -> Array:
    """Tapered cosines (m, n) in the band, blind to drift and mains, and weighted to level EEG's 1/f spectrum."""
    ramp = (np.arange(n) + 0.5) / n
    hertz = np.arange(n) * sfreq / (2 * n)
    orders = np.flatnonzero((hertz >= BAND[0]) & (hertz <= BAND[1]))[:, None]
    taper = np.sin(2 * np.pi * np.minimum(np.minimum(ramp, 1 - ramp), 0.25)) ** 2
    waves = np.cos(np.pi * orders * ramp) * taper * np.sqrt(hertz[orders])
    hum = [wave(2 * np.pi * mains * np.arange(n) / sfreq) for mains in LINE_FREQS for wave in (np.sin, np.cos)]
    nuisance = np.linalg.qr(np.array([ramp**0, ramp, ramp**2, *hum]).T)[0]
    return waves - waves @ nuisance @ nuisance.T


def block_covariance(block: Array, sfreq: float) -> Array | None:
    """The covariance (k, k) in the band of (n, k) raw samples, in which the median electrode has a power of 1.

    So a blink weighs no more than a quiet moment. A flat, missing or duplicated electrode resembles no other.
    With more than a quarter of those there is no covariance.
    """
    with np.errstate(all="ignore"):
        band = _waves(len(block), sfreq) @ (block - block[0])
        size = np.abs(band).sum(axis=0)
    live = (size > 0) & (size < 1e9) & ((size == size[:, None]).sum(axis=0) == 1)
    if live.sum() < 0.75 * len(live):
        return None
    band = np.where(live, band - fast_median(band[:, live])[:, None], 0.0)
    power = np.einsum("ij,ij->j", band, band)
    if not power.max() < _SWAMPING * (usual := fast_median(power[live])):
        return None
    band /= np.sqrt(np.maximum(usual, power / _LOUDEST))
    covariance = band.T @ band
    covariance.flat[:: len(live) + 1] += ~live
    return covariance


def leaping(block: Array) -> float:
    """How far (n, k) raw samples move from one to the next, against the usual step from one channel to the next.

    It is about 1 or less in EEG. In transposed packets a channel leaps between the electrodes' offsets.
    """
    with np.errstate(all="ignore"):
        in_time = block[1:] - block[:-1]
        across = fast_median(np.abs(block[:, 1:] - block[:, :-1]).ravel())
        ratio = fast_median(np.abs(in_time - fast_median(in_time)[:, None]).mean(axis=0)) / across
    return float(ratio) if np.isfinite(ratio) else 0.0


def levelled(covariances: Array) -> tuple[Array, Array]:
    """Covariances (m, k, k) without their reference, and the same without the strongest pattern of them all.

    In the latter, the median electrode has a power of 1. So one strong source does not hide the background.
    """
    means = covariances.mean(axis=1, keepdims=True)
    wholes = covariances - means - (means - means.mean(axis=2, keepdims=True)).mT
    total = wholes.sum(axis=0)
    pattern = total[total.diagonal().argmax()]
    for _ in range(3):  # the power method
        pattern = total @ pattern
    seen = wholes @ pattern
    rests = wholes - seen[:, :, None] * (seen / (seen @ pattern + 1e-300)[:, None])[:, None]
    floor = _FAINTEST * total.trace() / (len(total) * len(wholes)) + 1e-12
    levels = np.maximum(fast_median(rests.diagonal(0, 1, 2)), floor)[:, None, None]
    return wholes / levels, rests / levels


def richness(first: Array, second: Array) -> float:
    """How far the `levelled` rests of two stretches of signal agree in being more than noise at each electrode.

    It is about 0 for a single source in such noise, which says too little about the cap, and more for EEG.
    """
    k = len(first)
    powers = first.trace() * second.trace()
    return float((k - 2) * np.vdot(first, second) / powers - 1) if powers > k * k / 4 else 0.0


def precision(covariance: Array, ridge: float) -> Array:
    """The inverse of a `levelled` covariance (k, k) with this ridge, without the direction of the reference."""
    k = len(covariance)
    loaded = covariance.copy()
    loaded.flat[:: k + 1] += ridge
    return np.linalg.inv(loaded) - 1 / (k * ridge)


def patterns(first: Array, second: Array) -> float:
    """About how many patterns stand out from the noise in both of two stretches, from the `precision` of each."""
    dimensions = len(first) - 1
    return float(dimensions * (dimensions * np.vdot(first, second) / (first.trace() * second.trace()) - 1))


def likeness(covariance: Array) -> Array:
    """From a `levelled` covariance, the likeness (k, k) of each pair, less the mean of all. The diagonal is zero."""
    k = len(covariance)
    inverse = precision(covariance, _RIDGE)
    scale = inverse.diagonal() ** -0.5
    alike = inverse * scale * -scale[:, None]
    alike -= (alike.sum() + k) / (k * k - k)
    alike.flat[:: k + 1] = 0
    return alike


# JOINED clean.mixups
# Whether the electrodes resemble each other as the cap says they should, and if not, what was mixed up.
#
# Every score is a cosine between the signal's likeness and an expected one. Real EEG scores 0.7 to 0.95 under its
# own labels, and about 0 under shuffled ones. A cap that is mirrored left to right scores the same as a right one.


_SHIFTS = (1, -1, 2, -2, 3, -3)
_STRUCTURE = 0.5  # of the model's likeness; a signal with less is noise at each electrode, and proves nothing
_RICH = 0.25  # see `likeness.richness`
# see `likeness.patterns`
_PATTERNS = 4.0
_FINE_RIDGE = 0.3
_BEYOND_DOUBT = 0.5  # an account that scores this much better than the labels needs no more patterns
_EXPLAINED = 0.6  # a mix-up is named only if undoing it scores this
_BETTER = 0.08  # than the labels as they are
_MOVED = 0.35  # how much better each of two electrodes must score at the other's place
_ASTRAY = 0.43  # the same for one of several that belong anywhere else
_CHANCE = 0.15  # a noisy electrode scores this somewhere
_EXCUSED = 0.6  # of these margins is enough to keep up a verdict, so that it does not flicker
_FEWEST = 12  # electrodes; with fewer, a low score alone can be chance
_MANY = 20  # electrodes; smaller caps are often wired round the head, so that each does resemble the next
_LEAPING = 10.0  # see `likeness.leaping`
_TRANSPOSED = (
    "Each channel resembles the next in the stream, and not its neighbours on the head, so the packets seem to be "
    "transposed. The program that sends or wrote them must give every channel of one sample, and then the next sample."
)


class MontageEvidence(NamedTuple):
    halves: Array  # (2, k, k), the covariances of alternate blocks; what they share is no chance
    blocks: float  # how many blocks they are worth together
    leaping: float  # the lesser of the last two measurements


class MixupHypothesis(NamedTuple):
    """Another account of the samples than the labels give."""

    expected: Array  # (k * k,), its likeness, of unit length
    cause: str
    doubt: float = 1.0  # how many times the usual margin it must win by


def _expected(covariance: Array) -> Array:
    return likeness(levelled(covariance[None])[0][0])


class MixupDiagnosis:
    """`spatial` is the covariance (k, k) that the head model expects of electrodes with these `names`."""

    def __init__(self, spatial: Array, names: Sequence[str]) -> None:
        self._names = names
        self._model = _expected(spatial)
        self._size, self._row_sizes = float(np.linalg.norm(self._model)), np.linalg.norm(self._model, axis=1)
        order = np.arange(len(names))
        self._rivals = [self._relabelled(order[::-1], "The labels seem to be in reverse order")]
        for shift in _SHIFTS:
            cause = f"The labels seem to be shifted by {abs(shift)} channel{'s' * (abs(shift) > 1)}"
            self._rivals.append(self._relabelled(np.roll(order, shift), cause))
        # Transposed, a row holds successive samples of one electrode, so each channel resembles the next.
        # So do neighbouring inputs with a shared fault, hence the doubt.
        chain = _expected(0.8 ** np.abs(order - order[:, None])).ravel()
        self._rivals.append(MixupHypothesis(chain / np.linalg.norm(chain), _TRANSPOSED, doubt=1.4))
        self._expected = np.array([rival.expected for rival in self._rivals])

    def find(self, evidence: MontageEvidence, standing: bool) -> Generator[None, None, str | None]:
        """The likely cause of a plain misfit, or None. It yields between steps, so that the work can be spread.

        `standing` says that there was a misfit the last time.
        """
        wholes, rests = levelled(evidence.halves)
        rich = richness(*rests)
        yield
        first = likeness(wholes[0])
        yield
        second = likeness(wholes[1])
        yield
        lenience = _EXCUSED if standing else 1
        k = len(first)
        seen = (first + second) / 2
        size = max(float(np.vdot(first, second)), 0.0) ** 0.5
        score = self._score(seen, size) if size > lenience * _STRUCTURE * self._size else math.nan
        if evidence.leaping > lenience * _LEAPING and not score > _EXPLAINED:
            return _TRANSPOSED
        if math.isnan(score):
            return None
        scores = (self._expected @ seen.ravel() / size).tolist()
        if rich < lenience * _RICH:  # transposing can leave one pattern that dwarfs the rest
            return _TRANSPOSED if k >= _MANY and scores[-1] > max(score, 0) + _EXPLAINED else None
        strictness = lenience * (1 + 3 / evidence.blocks)
        margin = strictness * (_BETTER + 1.6 / k)  # few pairs agree with anything more easily
        rivals = zip(scores, self._rivals, strict=True)
        accounts = [(each, rival.cause) for each, rival in rivals if each > score + rival.doubt * margin]
        yield
        gains = self._gains(seen)
        yield
        if swaps := self._swaps(gains, strictness * _MOVED):
            accounts += self._swapped(swaps, seen, size, score)
        cause: str | None
        best, cause = max(accounts, default=(0.0, ""))
        if best <= _EXPLAINED:
            cause = self._unexplained(gains, score, scores[-1], strictness)
        if cause is None or best > max(_EXPLAINED, score + _BEYOND_DOUBT):
            return cause
        # A few sources in noise, as in a simple simulation, show only a part of the cap, and score low by right.
        yield
        inverse = precision(wholes[0], _FINE_RIDGE)
        yield
        enough = lenience * min(_PATTERNS, k / 4.5)
        return cause if patterns(inverse, precision(wholes[1], _FINE_RIDGE)) > enough else None

    def _unexplained(self, gains: Array, score: float, as_transposed: float, strictness: float) -> str | None:
        """The words for a misfit that no single account mends, if there is one."""
        k = len(gains)
        strays = np.flatnonzero(gains.max(axis=1) > strictness * _ASTRAY).tolist()
        low = score < (0.48 - 2.4 / k) / strictness
        chained = k >= _MANY and as_transposed > max(score, 0.25) + 0.15
        if k < _FEWEST or not (low or chained or len(strays) >= 3 + k / 32):
            return None
        if as_transposed > max(0.2, score):
            return _TRANSPOSED
        few = 0 < len(strays) <= 8 and score > 0.4
        return (
            f"{', '.join(self._names[i] for i in strays) if few else 'The electrodes'} do not resemble their "
            "neighbours on the head. Check that the labels are in the amplifier's order (--labels), that --montage "
            "is this cap, and that the packets are not transposed."
        )

    def _swapped(self, swaps: list[tuple[int, int]], seen: Array, size: float, score: float) -> list[tuple[float, str]]:
        """The score and the words of the account in which these pairs are swapped, if it beats `score`."""
        order = np.arange(len(seen))
        for i, j in swaps:
            order[[i, j]] = j, i
        undone = self._score(seen[np.ix_(order, order)], size)
        pairs = ", and of ".join(f"{self._names[i]} and {self._names[j]}" for i, j in swaps)
        cause = (
            f"The leads of {pairs} seem to be swapped: each looks like the other's neighbours. Check their plugs, "
            "or correct the names with --labels."
        )
        return [(undone, cause)] if undone > score else []

    def _relabelled(self, places: Array, cause: str) -> MixupHypothesis:
        """The account in which channel i lies where the labels put channel `places[i]`."""
        i = len(places) // 4
        example = f"the channel called {self._names[i]} looks like {self._names[places[i]]}"
        expected = self._model[np.ix_(places, places)].ravel() / self._size
        return MixupHypothesis(
            expected, f"{cause}: {example}. Name the channels in the amplifier's order with --labels."
        )

    def _score(self, seen: Array, size: float) -> float:
        return float(np.vdot(seen, self._model)) / (size * self._size)

    def _gains(self, seen: Array) -> Array:
        """(k, k): how much better channel i would score at the place of channel j than at its own."""
        # An electrode that resembles no other has no say in where it belongs.
        sizes = np.maximum(np.sqrt(np.einsum("ij,ij->i", seen, seen)), 0.8 * self._row_sizes.mean())
        scores = (seen @ self._model + seen * self._model) / (sizes[:, None] * self._row_sizes)
        return scores - np.maximum(scores.diagonal(), _CHANCE)[:, None]

    @staticmethod
    def _swaps(gains: Array, margin: float) -> list[tuple[int, int]]:
        """The pairs of which each gains at the other's place, the plainest first."""
        gained = np.maximum(gains, 0)
        mutual = np.sqrt(gained * gained.T)
        swaps = []
        while mutual.max() > margin:
            i, j = sorted(divmod(int(mutual.argmax()), len(mutual)))
            swaps.append((i, j))
            mutual[[i, j]] = mutual[:, [i, j]] = 0
        return swaps


# JOINED clean.cap_fit
# Watching whether the samples fit the cap that their labels describe.
#
# The work on one block of samples is done in small steps while the next block arrives. Its verdict takes effect at a
# fixed count of samples, so neither chunk sizes nor spare time change any result.


_BLOCK = 0.375  # seconds; four of them, and the work on them, end before a default window is full
_FIRST = 4  # blocks before the first verdict
_FADING = 0.95  # of the evidence is left after each block, so it spans about eight seconds
_LEAPS = 48  # samples of a block that are looked at for leaps
_STEPS = 11  # that the work on a block has at most
_FASTEST = 1000.0  # Hz; a quicker signal is averaged down to below twice this


class MontageCheck:
    """`misfit` is None, or a warning while the samples plainly do not fit the head's electrodes.

    `judged` is the number of samples that it rests on.
    """

    def __init__(self, head: LeadField, sfreq: float) -> None:
        k = len(head.channels)
        self.warning: str | None = None
        self.judged = self._ended = 0
        self._mixups = MixupDiagnosis(head.brain_covariance, head.channels)
        self._factor = max(int(sfreq // _FASTEST), 1)
        self._sfreq = sfreq / self._factor
        self._spare = np.zeros((0, k))  # fewer samples than make one average
        self._block = np.zeros((round(_BLOCK * self._sfreq), k))
        self._stride = max(len(self._block) // (_STEPS + 1), 1)  # samples between two steps
        self._filled = 0
        self._halves = np.zeros((2, k, k))
        self._blocks = 0
        self._leaping: deque[float] = deque(maxlen=2)
        self._work: Iterator[None] = iter(())
        self._steps = _STEPS  # taken on this block
        self._verdict: str | None = None
        block_covariance(self._block, self._sfreq)  # so that the first block finds its tables made

    @property
    def until_verdict(self) -> int:
        """The number of samples after which `misfit` can next change."""
        due = _STEPS * self._stride - self._filled
        return (due if due > 0 else due + len(self._block)) * self._factor - len(self._spare)

    def process(self, volts: Array) -> None:
        """The next (n, k) raw samples."""
        if self._factor > 1:
            volts = self._averaged(volts)
        block = self._block
        while self._filled + len(volts) >= len(block):
            room = len(block) - self._filled
            block[self._filled :] = volts[:room]
            volts = volts[room:]
            self._keep_up(len(block))
            self._work = self._review(block.copy())
            self._steps = 0
            self._filled = 0
            self._ended += len(block) * self._factor
        start = self._filled
        self._filled = self._filled + len(volts)
        block[start : self._filled] = volts
        self._keep_up(self._filled)

    def gap(self) -> None:
        """The block in the making is not of one piece, and will not count."""
        self._block[: self._filled] = np.nan

    def work_ahead(self) -> None:
        """Take the next step now, when there is time, and not when its samples come."""
        if self._steps < _STEPS:
            self._steps = _STEPS if next(self._work, True) else self._steps + 1

    def _keep_up(self, filled: int) -> None:
        while self._steps < min(filled // self._stride, _STEPS):
            self.work_ahead()
        if filled >= _STEPS * self._stride:
            self.warning = self._verdict
            self.judged = self._ended

    def _averaged(self, volts: Array) -> Array:
        volts = np.concatenate([self._spare, volts])
        whole = len(volts) - len(volts) % self._factor
        self._spare = volts[whole:]
        with np.errstate(all="ignore"):
            return volts[:whole].reshape(-1, self._factor, volts.shape[1]).sum(axis=1)

    def _review(self, block: Array) -> Iterator[None]:
        if (covariance := block_covariance(block, self._sfreq)) is None:
            return
        half = self._halves[self._blocks % 2]
        half *= _FADING**2
        half += covariance
        self._blocks = n = self._blocks + 1
        due = n >= _FIRST and n % (2 if n < 16 else 4) == 0
        if due or n < _FIRST:
            yield
            self._leaping.append(leaping(block[:_LEAPS]))
        if due:
            yield
            worth = (1 - _FADING**n) / (1 + _FADING**n) * (1 + _FADING) / (1 - _FADING)
            evidence = MontageEvidence(self._halves, worth, min(self._leaping))
            cause = yield from self._mixups.find(evidence, self._verdict is not None)
            self._verdict = cause and f"The samples do not fit the cap, so no place can be trusted. {cause}"


def check_montage(volts: Array, sfreq: float, head: LeadField) -> str | None:
    """The warning, if any, on the end of a stretch of (n, k) raw samples. Under 1.5 s there is never one."""
    fit = MontageCheck(head, sfreq)
    fit.process(volts)
    fit.process(np.full((fit.until_verdict, volts.shape[1]), np.nan))
    return fit.warning
