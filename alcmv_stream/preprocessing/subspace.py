"""What was done to the data before they came: projectors, ICA, interpolated channels and inverted leads.

Linear cleaning leaves spatial filters whose output is zero, the null space of the covariance. A lead field that has
not lost the same directions fits the data in the wrong place. Each null vector has one of these causes:

- The reference: an average, or one or two electrodes. Every method is blind to that already.
- An interpolated channel. The null vector is that channel less its prediction from the others. It is left out.
- A removed pattern. The inverse treats it as infinitely noisy, which projects the lead field and the data alike. That
  is exact for signal-space projection (Uusitalo and Ilmoniemi 1997) and for PCA.
- A removed independent component. ICA projects obliquely: a source l becomes l - a·(wᵀ·l), and the null vector is the
  unmixing filter w, not the pattern a. Since a = C·w (Haufe et al. 2014), a model of the raw covariance C, brain and
  eyes, gives an estimate of a, which is removed as well.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream._utils import limits
from alcmv_stream.errors import printable
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing.bad_channels import (
    MAX_INVERTED,
    QUALITY_BLOCK_S,
    BlockAssessment,
    BlockQuality,
    ChannelQuality,
    fast_median,
    find_inverted,
    median_power,
    prediction_errors,
    spline_errors,
)
from alcmv_stream.preprocessing.eyes import eye_covariance, frontal_channels
from alcmv_stream.results import Array

# Tuned constants. scripts/validation/cleaned_data.py measures what they find, and their false alarms.
# The null space begins where one eigenvalue of the covariance is this many times the next. Raw recordings of 15
# PhysioNet subjects and five other amplifiers reach 11, at bridged electrodes. Cleaned 16-bit files have 40 or more.
_RANK_GAP = 30.0
_FEW_PATTERNS = 6  # so few can stand out by their strength alone,
_EXACT_GAP = 1e5  # and need this gap. Both chosen, not fitted.
_ROUNDING = 1e-13  # of the largest eigenvalue
# With 8 principal components of 24 projecting still finds a dipole, and with 5 it does not (three PhysioNet subjects).
_MIN_RANK = 7
# A null vector is an interpolated channel's from this cosine with that channel's prediction error. Fitted on MNE's
# spherical splines against blink projectors, with 19, 24 and 64 electrodes.
_INTERPOLATED_COSINE = 0.8
_FRONTAL_COSINE = 0.95  # near the eyes, where the filter of a blink's component is much like such an error
# The eyes' power over the brain's, in the estimate of an independent component's pattern. Fitted on six of those.
_EYES_OVER_BRAIN = 1.0
# These are chosen, not fitted.
_MAX_ESTIMATED_SHARE = 1 / 6  # of the channels, that such estimates may cost in rank
_OBLIQUE_SINE = 0.5  # an estimate that is nearer to the null space says that the projection was orthogonal
_MAX_INTERPOLATED_SHARE = 0.3  # of the channels; a larger null space comes near to any channel by chance
_AVERAGE_COSINE = 0.9  # a null vector this near to the channels' average is a reference, such as REST
_SAMPLES_PER_CHANNEL = 3  # before the first analysis
_MIN_BLOCKS = 3  # likewise
_BLOCKS_PER_ANALYSIS = 16  # later on
_MAX_SECONDS = 20.0  # that `find_subspace` looks at


@dataclass(frozen=True, eq=False)
class DataSubspace:
    """What the data can still show. The masks have one entry for each of the head's channels."""

    interpolated: Array  # exact mixtures of other channels
    inverted: Array  # leads with the wrong sign
    removed: Array  # (n_removed, n_channels): the scalp patterns to project out, with the projectors' first
    n_projectors: int  # that the header declares
    rank: int  # without the reference, and without the channels that are left out
    # So little is left that a projected lead field could not tell places apart. `removed` then has the projectors only.
    low_rank: bool = False
    n_estimated: int = 0  # the last of `removed` are estimates of ICA's patterns, which the data still have

    @classmethod
    def declared(cls, n_channels: int, projectors: Array | None = None) -> "DataSubspace":
        """What is known before any samples: these (n, n_channels) patterns were projected out."""
        removed = np.zeros((0, n_channels))
        if projectors is not None and len(projectors):
            removed = _span(projectors - projectors.mean(axis=1, keepdims=True), np.abs(projectors).max())
        none = np.zeros(n_channels, bool)
        rank = n_channels - 1 - len(removed)
        if rank < limits.MIN_GOOD_ELECTRODES - 1 and len(removed):
            return cls(none, none, removed[:0], 0, rank, low_rank=True)
        return cls(none, none, removed, len(removed), rank)

    @property
    def left_out(self) -> Array:
        """A mask of the channels that must not be used."""
        return self.interpolated | self.inverted

    def projection(self, picks: Array) -> Array:
        """The orthogonal projector (n_picks, n_picks) for both the data and the lead field of these channels.

        `picks` is a mask. The projector takes out the removed patterns, and the reference.
        """
        n_picks = int(picks.sum())
        lost = _span(np.vstack([np.full(n_picks, n_picks**-0.5), self.removed[:, picks]]))
        return np.eye(n_picks) - lost.T @ lost

    def states(self, states: Sequence[str]) -> list[str]:
        """The channels' states, with "interpolated" or "inverted" where that was found."""
        marked = list(states)
        for state, mask in (("inverted", self.inverted), ("interpolated", self.interpolated)):
            for channel in np.flatnonzero(mask).tolist():
                if states[channel] in ("good", "noisy"):
                    marked[channel] = state
        return marked

    def mark(self, qualities: list[ChannelQuality]) -> list[ChannelQuality]:
        """The same for the channels' qualities."""
        if not (self.inverted.any() or self.interpolated.any()):
            return qualities
        states = self.states([quality.state for quality in qualities])
        return [quality._replace(state=state) for quality, state in zip(qualities, states, strict=True)]

    def warnings(self, names: Sequence[str], labels_fit: bool = True) -> list[str]:
        """A sentence for each finding. `names` are the head's channels.

        Unless `labels_fit`, inverted leads go unnamed, since a misplaced lead can look inverted.
        """
        warnings = []
        if self.inverted.any() and labels_fit:
            warnings.append(
                f"Inverted, and left out: {_listing(names, self.inverted)}. Such a signal is the negative of what its "
                "neighbours predict. Check that the lead is on the same input pin as the others."
            )
        if self.interpolated.any():
            warnings.append(
                f"An exact mixture of other channels, as after interpolation, and left out: "
                f"{_listing(names, self.interpolated)}. It holds nothing of its own."
            )
        n_removed = len(self.removed) - self.n_estimated
        if self.low_rank:
            warnings.append(
                f"The data have rank {self.rank} with {len(names)} electrodes, as when ICA or PCA has kept only a few "
                "components. A place is right only if its source was kept whole. Give the data from before that step."
            )
        elif n_removed:
            cause = "The file's projectors have" if n_removed == self.n_projectors else "Cleaning, such as ICA, has"
            warnings.append(
                f"{cause} removed {n_removed} scalp pattern{'s' * (n_removed > 1)}, so the data have rank {self.rank} "
                f"with {len(names)} electrodes. The lead field is projected alike. Sources that resemble what was "
                "removed are harder to place, and uncleaned data are better."
            )
        return warnings


def header_projectors(projectors: Sequence[Sequence[float]], columns: Sequence[int] | Array) -> Array:
    """A header's projectors as (n, n_columns). Those that touch none of these columns, as MEG's do, are dropped."""
    if not projectors:
        return np.zeros((0, len(columns)))
    vectors = np.array(projectors, float)[:, list(columns)]
    return vectors[np.isfinite(vectors).all(axis=1) & vectors.any(axis=1)]


def find_subspace(
    head: LeadField,
    segments: Iterable[Array],
    good: Array | None = None,
    projectors: Array | None = None,
    sfreq: float = 250.0,
) -> DataSubspace:
    """What was done to these stretches of (n_samples, n_channels) volts, which we have not filtered.

    `good` masks the channels to consider, and `projectors` (n, n_channels) are those that the header declares. With
    no samples only those are known, and with under 1.5 s inverted leads are not looked for.
    """
    monitor = SubspaceMonitor(head, sfreq, projectors)
    monitor.preview(segments, sfreq, good)
    return monitor.subspace


def removed_from_baseline(samples: Array, good: Array) -> Array | None:
    """The scalp patterns (n, n_channels) that a baseline's filtered samples lack, if any.

    Against such a baseline, any signal along them would seem enormous.
    """
    if len(samples) < 2 * _SAMPLES_PER_CHANNEL * len(good):
        return None
    first, second = (np.cov(half.T) for half in np.array_split(samples, 2))
    null = _null_space(first, good)
    return null.vectors[: null.n_reference_free] if null.n_reference_free and null.holds_for(second) else None


def join_patterns(removed: Array, others: Array, good: Array) -> Array:
    """`removed`, with those of the `others` that it lacks, if that leaves enough of the `good` channels' rank."""
    joined = np.vstack([removed, _undeclared(others, removed, good)])
    return joined if good.sum() - 1 - len(joined) >= _MIN_RANK else removed


class SubspaceMonitor:
    """Keeps `subspace` true of a signal, from the covariance of each block. It is replaced, never changed in place.

    The first analysis is made at once. Later ones are spread over `step`, and take effect with the next block.
    """

    def __init__(self, head: LeadField, sfreq: float, projectors: Array | None = None) -> None:
        n_channels = len(head.channels)
        self._head = head
        self._brain_cov = head.brain_covariance
        self._raw_cov = _raw_covariance(head)
        self._declared = DataSubspace.declared(n_channels, projectors)
        self.subspace = self._declared
        self._min_blocks = max(math.ceil(_SAMPLES_PER_CHANNEL * n_channels / (QUALITY_BLOCK_S * sfreq)), _MIN_BLOCKS)
        self._interval = max(_BLOCKS_PER_ANALYSIS, 2 * self._min_blocks)
        self._good = np.ones(n_channels, bool)
        self._cov_sum = np.zeros((n_channels, n_channels))
        self._n_blocks = 0
        self._due = self._min_blocks
        self._null = _NullSpace.empty(n_channels)  # that `subspace` rests on
        self._inverted = self._declared.inverted
        self._work: Iterator[None] | None = None
        self._next = self.subspace
        self._previewed = False
        self._analysed = False  # at least once

    def declare(self, projectors: Array | None) -> None:
        """These (n, n_channels) patterns were projected out of the samples from now on."""
        declared = DataSubspace.declared(len(self._good), projectors)
        if np.array_equal(declared.removed, self._declared.removed):
            return
        self._finish()
        self._declared = declared
        self._next = self._explain(self._null)
        self.subspace = self._next

    def continue_from(self, other: "SubspaceMonitor") -> None:
        """Take over the findings of another monitor of the same signal."""
        self._declared = other._declared
        self._null = other._null
        self._inverted = other._inverted
        self._next = self._explain(self._null)
        self.subspace = self._next

    def preview(self, segments: Iterable[Array], sfreq: float, good: Array | None = None) -> None:
        """Analyse stretches of raw samples at `sfreq` Hz, ahead of the signal itself."""
        blocks = list(_assessed_blocks(segments, sfreq))
        if not blocks:
            return
        mostly_good = np.mean([np.isin(block.states, ("good", "flat")) for block in blocks], axis=0) > 0.5
        allowed = True if good is None else good
        picks = mostly_good & ~_dead_channels(blocks) & allowed
        covs = [cov for block in blocks if (cov := _normalized_cov(block, picks)) is not None]
        if len(covs) >= self._min_blocks:
            noisy = np.mean([block.states == "noisy" for block in blocks], axis=0) >= 0.5
            self._work = self._analyse(np.sum(covs[:-1], axis=0), covs[-1], picks, noisy & allowed)
            self._finish()
            self._previewed = True
        elif covs:
            self._null = _exact_null_space(np.sum(covs, axis=0), picks)
            self._next = self._explain(self._null)
            self.subspace = self._next

    def add(self, block: BlockQuality, states: Array) -> None:
        """Take the next block, with the state that each channel is held to be in."""
        self._finish()
        self._work = self._take_block(block, states.copy())
        if not self._analysed and self._n_blocks + 1 == self._due:
            self._finish()

    def _take_block(self, block: BlockQuality, states: Array) -> Iterator[None]:
        """Add a block to the sum, drop a null space that it contradicts, and analyse the sum if that is due."""
        good = states == "good"
        cov = _normalized_cov(block, good)
        if cov is None:
            return
        if (good & ~self._good).any():  # a returning channel's fault is in the sum
            self._restart(self._min_blocks)
        self._good = good
        if not self._null.holds_for(cov):
            self._null = _NullSpace.empty(len(good))
            self._next = self._explain(self._null)
            self._restart(self._min_blocks)
        self._n_blocks += 1
        if self._n_blocks == self._due:
            if self._due >= self._interval or not self._previewed:
                yield
                yield from self._analyse(self._cov_sum, cov, good, states == "noisy")
            if self._due >= self._interval:
                self._restart(self._interval)
                return
            self._due = min(2 * self._due, self._interval)
        self._cov_sum += cov

    def step(self) -> bool:
        """Take one step of the analysis that is under way. Returns whether there was one."""
        if self._work is None:
            return False
        with single_threaded_blas(len(self._good)):
            if next(self._work, True):
                self._work = None
        return True

    def _finish(self) -> None:
        while self.step():
            pass
        self.subspace = self._next

    def _restart(self, due: int) -> None:
        self._cov_sum[:] = 0
        self._n_blocks = 0
        self._due = due
        self._previewed = False

    def _analyse(self, cov: Array, held_out: Array, good: Array, noisy: Array) -> Iterator[None]:
        """Set the next subspace from a sum of blocks. A null space counts only if it holds for another block too.

        A few seconds of a narrow band have a null space by chance, which the next block does not share.
        """
        self._analysed = True
        null = _null_space(cov, good | noisy)  # a noisy channel went through the same cleaning
        yield
        changed = len(null.vectors) > len(self._null.vectors) and null.holds_for(held_out)
        if changed:
            self._null = null
            self._next = self._explain(null)
            yield
        if len(self._next.removed) or self._next.low_rank:  # a channel then need not resemble its neighbours
            inverted = np.zeros(len(good), bool)
        else:
            picks = good & ~self._next.interpolated
            inverted = yield from find_inverted(cov + held_out, self._brain_cov, picks)
            # On a dense cap, an inverted lead fits its neighbours so badly that it is first dropped as noisy.
            for channel in np.flatnonzero(noisy)[:MAX_INVERTED]:
                with_channel = picks | (np.arange(len(picks)) == channel)
                inverted[channel] = (yield from find_inverted(cov + held_out, self._brain_cov, with_channel))[channel]
        if (inverted != self._inverted).any():
            self._inverted = inverted
            self._next = self._explain(self._null)

    def _explain(self, null: "_NullSpace") -> DataSubspace:
        """Divide a null space into interpolated channels and removed patterns."""
        n_inverted = int(self._inverted.sum())
        declared = replace(self._declared, inverted=self._inverted, rank=self._declared.rank - n_inverted)
        if not len(null.vectors):
            return declared
        n_channels = int(null.picks.sum())
        rank = n_channels - 1 - null.n_reference_free
        if rank < min(_MIN_RANK, (n_channels - 1) / 2):
            return replace(declared, rank=rank, low_rank=True)
        interpolated, vectors = _split_off_interpolated(null, self._head, declared.removed)
        picks = null.picks & ~interpolated
        patterns = _undeclared(_without_reference(vectors, picks), declared.removed, picks)
        removed = np.vstack([declared.removed, patterns])
        rank = int((picks & ~self._inverted).sum()) - 1 - len(removed)
        if rank < limits.MIN_GOOD_ELECTRODES - 1:
            return replace(declared, rank=rank, low_rank=True)
        n_affordable = min(int(_MAX_ESTIMATED_SHARE * picks.sum()), rank - max(_MIN_RANK, n_channels // 2))
        estimated = _component_patterns(patterns, removed, self._raw_cov, picks, max(n_affordable, 0))
        removed = np.vstack([removed, estimated])
        return replace(declared, interpolated=interpolated, removed=removed, rank=rank, n_estimated=len(estimated))


@dataclass(frozen=True, eq=False)
class _NullSpace:
    """The spatial filters of the channels in `picks` whose output is next to nothing."""

    vectors: Array  # (n, n_channels), orthonormal; all but perhaps the last sum to zero
    n_reference_free: int  # that sum to zero
    picks: Array
    limit: float  # on their output's power, as a share of the median channel's

    @classmethod
    def empty(cls, n_channels: int) -> "_NullSpace":
        return cls(np.zeros((0, n_channels)), 0, np.ones(n_channels, bool), 0.0)

    def holds_for(self, cov: Array) -> bool:
        """Whether they also silence another block's normalized covariance."""
        if not len(self.vectors):
            return True
        return bool(
            np.einsum("nk,nk->n", self.vectors @ cov, self.vectors).max() <= self.limit * median_power(cov, self.picks)
        )


def _null_space(cov: Array, picks: Array, gap: float = _RANK_GAP) -> _NullSpace:
    """The null space of a covariance among these channels, unless it is only that of the reference."""
    n_picks = int(picks.sum())
    basis = np.zeros((n_picks - 1, len(picks)))
    basis[:, picks] = linalg.helmert(n_picks)
    reduced = basis @ cov @ basis.T
    variances = np.linalg.eigvalsh(reduced)
    variances = np.maximum(variances[::-1], _ROUNDING * variances[-1])
    needed = np.where(np.arange(1, n_picks - 1) < min(_FEW_PATTERNS, n_picks - 3), _EXACT_GAP, gap)
    gaps = np.flatnonzero(variances[:-1] > needed * variances[1:])
    rank = int(gaps[0]) + 1 if len(gaps) else n_picks - 1
    weakest = variances[rank - 1]
    filters = np.linalg.eigh(reduced)[1].T[::-1] @ basis if len(gaps) else basis  # raw data need no eigenvectors
    vectors = filters[rank:]
    kept = filters[:rank]

    # One more null vector need not sum to zero: the channels' average less its regression on the other patterns.
    average = picks / n_picks
    kept_cov = np.diag(variances[:rank]) if len(gaps) else reduced + _ROUNDING * variances[0] * np.eye(rank)
    extra = average - np.linalg.solve(kept_cov, kept @ cov @ average) @ kept
    extra /= np.linalg.norm(extra)
    if extra @ cov @ extra < weakest / gap and not _is_reference(cov, picks, weakest / _RANK_GAP):
        vectors = np.vstack([vectors, extra])
    return _NullSpace(vectors, n_picks - 1 - rank, picks, weakest / math.sqrt(_RANK_GAP) / median_power(cov, picks))


def _exact_null_space(cov: Array, picks: Array) -> _NullSpace:
    """The same for data too short to hold a block out, such as an evoked response.

    Those lack rank by their length alone, so only a few null vectors count, and only if they are exact.
    """
    null = _null_space(cov, picks, _EXACT_GAP)
    return null if len(null.vectors) <= _MAX_INTERPOLATED_SHARE * picks.sum() else _NullSpace.empty(len(picks))


def _is_reference(cov: Array, picks: Array, limit: float) -> bool:
    """Whether one of these channels, the mean of two, or the mean of all has less power than `limit`."""
    own = cov[picks][:, picks]
    pairs = (own.diagonal() + own.diagonal()[:, None]) / 2 + own
    return bool(min(pairs.min(), own.sum() / len(own)) < limit)


def _without_reference(vectors: Array, picks: Array) -> Array:
    """The scalp patterns that were removed, given these null vectors. One that is nearly the average is none."""
    average = picks / math.sqrt(picks.sum())
    along = vectors @ average
    if np.linalg.norm(along) > _AVERAGE_COSINE:
        return linalg.null_space(along[None]).T @ vectors
    return _span(vectors - np.outer(along, average))


def _raw_covariance(head: LeadField) -> Array:
    """The covariance (n_channels, n_channels) to expect before cleaning, against the average."""
    centring = np.eye(len(head.channels)) - 1 / len(head.channels)
    eyes = centring @ eye_covariance(head) @ centring
    return head.brain_covariance + _EYES_OVER_BRAIN * len(eyes) / eyes.trace() * eyes


def _component_patterns(filters: Array, removed: Array, raw_cov: Array, picks: Array, n_most: int) -> Array:
    """The strongest scalp patterns that these unmixing filters would pass, as far as they are not `removed` yet."""
    if not (len(filters) and n_most):
        return filters[:0]
    patterns = filters @ raw_cov
    patterns = (patterns - patterns[:, picks].mean(axis=1, keepdims=True)) * picks
    return _undeclared(_span(patterns)[:n_most], removed, picks, _OBLIQUE_SINE)


def _undeclared(patterns: Array, declared: Array, picks: Array, min_sine: float = 0.1) -> Array:
    """The part of the patterns' span that lies mostly outside that of the declared ones."""
    if not (len(patterns) and len(declared)):
        return patterns
    known = _span(np.vstack([declared * picks, picks / math.sqrt(picks.sum())]))
    _, sines, directions = np.linalg.svd(patterns - patterns @ known.T @ known, full_matrices=False)
    return directions[sines > min_sine]


def _split_off_interpolated(null: _NullSpace, head: LeadField, declared: Array) -> tuple[Array, Array]:
    """A mask of the interpolated channels, and the null vectors that are left among the others."""
    picks = null.picks.copy()
    vectors = null.vectors
    few = null.n_reference_free - len(declared) <= _MAX_INTERPOLATED_SHARE * picks.sum()
    while few and picks.sum() > limits.MIN_GOOD_ELECTRODES:
        reference_free = vectors
        if np.linalg.norm(vectors.sum(axis=1)) > 1e-6:
            reference_free = linalg.null_space(vectors.sum(axis=1)[None]).T @ vectors
        if not len(_undeclared(reference_free, declared, picks)):
            break
        errors = np.array([prediction_errors(head.brain_covariance, picks), spline_errors(head.electrodes_mm, picks)])
        cosines = (np.linalg.norm(errors @ reference_free.T, axis=2) / np.linalg.norm(errors, axis=2)).max(axis=0)
        cosines[cosines < np.where(frontal_channels(head)[picks], _FRONTAL_COSINE, _INTERPOLATED_COSINE)] = 0
        if not cosines.any():
            break
        channel = np.flatnonzero(picks)[cosines.argmax()]
        picks[channel] = False
        vectors = linalg.null_space(vectors[None, :, channel]).T @ vectors
    return null.picks & ~picks, vectors


def _normalized_cov(block: BlockQuality, good: Array) -> Array | None:
    """A block's covariance over its median channel's power, so that an artifact weighs no more than a quiet moment."""
    if good.sum() < limits.MIN_GOOD_ELECTRODES or block.missing_share[good].any():
        return None
    level = fast_median(block.power[good])
    return block.cov / level if level > 0 else None


def _assessed_blocks(segments: Iterable[Array], sfreq: float) -> Iterator[BlockQuality]:
    """The first blocks of these stretches that hold any signal."""
    size = round(QUALITY_BLOCK_S * sfreq)
    seconds = 0.0
    for segment in segments:
        for block in np.array_split(np.asarray(segment, float), max(len(segment) // size, 1)):
            quality = BlockAssessment(block, sfreq).finish()
            if quality.cov.any():
                yield quality
                seconds += len(block) / sfreq
            if seconds >= _MAX_SECONDS:
                return


def _dead_channels(blocks: Sequence[BlockQuality]) -> Array:
    """The channels that are mostly flat. One alone may be the reference, which other channels were mixed from."""
    flat = np.mean([block.states == "flat" for block in blocks], axis=0) > 0.5
    return flat & (flat.sum() > 1 or any(block.power[flat].any() for block in blocks))


def _span(rows: Array, scale: float = 1.0) -> Array:
    """Orthonormal rows with the span of these, leaving out what is rounding against `scale`."""
    if not len(rows):
        return rows
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > 1e-4 * scale]


def _listing(names: Sequence[str], mask: Array) -> str:
    return printable(", ".join(names[i] for i in np.flatnonzero(mask).tolist()))
