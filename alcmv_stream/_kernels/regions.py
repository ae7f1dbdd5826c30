"""The kernels of the regions: their scan, the filters of their power, and each update's values.

A ring here holds every sample twice, at a slot and one capacity later, so that any span of it is contiguous.
`source_signals.regions` builds the state.
"""

import math
from typing import NamedTuple

from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream._kernels.linalg import add_scaled, dot
from alcmv_stream.results import Array

POWER, ENVELOPE, PHASE, PHASE_SNR = range(4)  # the rows of the regions' values

_MAX_SWEEPS = 30
_OFF_DIAGONAL = 1e-14  # of the diagonal; Jacobi's method stops below it


class PowerState(NamedTuple):
    """Region r has the components from `starts[r]` to `starts[r + 1]`."""

    weights: Array  # (n_components, n_channels), from volts to nA·m
    starts: Array  # (n_regions + 1,)
    lengths: Array  # (n_regions,): the samples that a power is averaged over
    squares: Array  # (n_regions, 2·capacity): a ring of the components' summed squares
    usable: Array  # (2·capacity,): a ring of 1 for the samples that count, and 0 for the others
    was_settled: Array  # (n_regions,)


class ElectrodeState(NamedTuple):
    weights: Array  # (2, n_regions, n_channels): the virtual electrodes, and those that are fading out
    samples: Array  # (2·capacity, n_channels): a ring of the broadband samples
    broadband: Array  # (n_regions, 2·capacity): a ring of the same through the virtual electrodes
    taps: Array  # (n_regions, 4, n_taps): see `AnalyticFilters`
    error_variances: Array  # (n_regions,)


@subroutine
def _rotate(first: Array, second: Array, cosine: float, sine: float) -> None:
    for i in range(len(first)):
        a = first[i]
        b = second[i]
        first[i] = cosine * a - sine * b
        second[i] = sine * a + cosine * b


@subroutine
def _diagonalize(matrix: Array, n: int, rows: Array, more_rows: Array) -> None:
    """Jacobi's method on the symmetric `matrix[:n, :n]`. The rows of the other two arrays are rotated alike."""
    for _ in range(_MAX_SWEEPS):
        converged = True
        for i in range(n):
            for j in range(i + 1, n):
                off = matrix[i, j]
                if not abs(off) > _OFF_DIAGONAL * (matrix[i, i] + matrix[j, j]):
                    continue
                converged = False
                half_gap = (matrix[j, j] - matrix[i, i]) / 2
                tangent = off / (half_gap + math.copysign(math.sqrt(half_gap**2 + off**2), half_gap))
                cosine = 1 / math.sqrt(1 + tangent**2)
                sine = tangent * cosine
                _rotate(matrix[i, :n], matrix[j, :n], cosine, sine)
                _rotate(matrix[:n, i], matrix[:n, j], cosine, sine)
                _rotate(rows[i, :n], rows[j, :n], cosine, sine)
                _rotate(more_rows[i, :n], more_rows[j, :n], cosine, sine)
        if converged:
            return


@subroutine
def _invert_cholesky(matrix: Array, n: int, factor: Array, inverse: Array) -> None:
    """For `matrix[:n, :n]` = UᵀU, put the upper triangular U in `factor` and U⁻ᵀ in `inverse`."""
    for i in range(n):
        for j in range(n):
            upper = matrix[i, j] if j >= i else 0.0
            lower = 1.0 if j == i else 0.0
            for k in range(i):
                upper -= factor[k, i] * factor[k, j]
                lower -= factor[k, i] * inverse[k, j]
            factor[i, j] = upper if j >= i else 0.0
            inverse[i, j] = lower
        scale = 1 / math.sqrt(factor[i, i])
        for j in range(n):
            factor[i, j] *= scale
            inverse[i, j] *= scale


@subroutine
def _gram(first: Array, second: Array, out: Array) -> None:
    """out = first·secondᵀ, which must be symmetric."""
    for i in range(len(first)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = dot(first[i], second[j])


@subroutine
def _product(first: Array, second: Array, n: int, out: Array) -> None:
    """out = first·second, of the leading n×n blocks."""
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += first[i, k] * second[k, j]
            out[i, j] = total


@subroutine
def _attenuate(numerators: Array, through_noise: Array, max_noise: float, mixing: Array, work: Array) -> None:
    """Multiply `mixing` by what brings each axis of the numerators' output noise down to `max_noise` at most."""
    n = len(numerators)
    gram, factor, inverse, noise, spare = work[0], work[1], work[2], work[3], work[4]
    _gram(numerators, numerators, gram)
    _invert_cholesky(gram, n, factor, inverse)
    _gram(numerators, through_noise, gram)
    _product(inverse, gram, n, spare)
    _product(spare, inverse.T, n, noise)
    bound = 0.0  # on the eigenvalues, by Gershgorin's theorem
    for i in range(n):
        row_sum = 0.0
        for j in range(n):
            row_sum += abs(noise[i, j])
        bound = max(bound, row_sum)
    if bound <= max_noise:
        return
    _diagonalize(noise, n, factor, inverse)
    for i in range(n):
        attenuation = min(math.sqrt(max_noise / noise[i, i]), 1.0)
        for j in range(n):
            inverse[i, j] *= attenuation
    _product(mixing, factor.T, n, spare)
    _product(spare, inverse, n, mixing)


@kernel
def fit_power_filters(
    patterns: Array, numerators: Array, through_noise: Array, starts: Array, max_noise: float, work: Array, out: Array
) -> None:
    """Each region's unit-gain LCMV filters (L·R⁻¹·Lᵀ)⁻¹·L·R⁻¹, as `inverse.lcmv.lcmv_weights` gives them.

    `patterns` are the rows L of all regions, `numerators` L·R⁻¹ and `through_noise` L·R⁻¹·N, all (n_components, rank).
    An artifact that looks like the region cannot be blocked at unit gain. So along any axis where N passes more than
    `max_noise` times what white noise does, the output is attenuated to that. `work` is (6, n, n), for the largest n.
    """
    mixing = work[5]
    for region in range(len(starts) - 1):
        start = starts[region]
        stop = starts[region + 1]
        n = stop - start
        _gram(numerators[start:stop], patterns[start:stop], work[0])
        _invert_cholesky(work[0], n, work[1], work[2])
        _product(work[2].T, work[2], n, mixing)
        if max_noise < math.inf:
            _attenuate(numerators[start:stop], through_noise[start:stop], max_noise, mixing, work)
        for i in range(n):
            row = out[start + i]
            row[:] = 0.0
            for j in range(n):
                add_scaled(row, mixing[i, j], numerators[start + j])


@kernel
def update_powers(state: PowerState, samples: Array, usable: Array, slot: int, values: Array) -> bool:
    """Put these band-passed samples in the rings from `slot` on, and renew the POWER row of `values`.

    Returns whether every power rests on at least half its samples.
    """
    capacity = len(state.usable) // 2
    end = slot + len(samples) + capacity
    for t in range(len(samples)):
        state.usable[slot + t] = state.usable[slot + t + capacity] = usable[t]
    all_settled = True
    count = 0.0
    for region in range(len(state.lengths)):
        squares = state.squares[region]
        for t in range(len(samples)):
            total = 0.0
            for component in range(state.starts[region], state.starts[region + 1]):
                total += dot(state.weights[component], samples[t]) ** 2
            squares[slot + t] = squares[slot + t + capacity] = total
        length = state.lengths[region]
        counted = state.usable[end - length : end]
        if region == 0 or length != state.lengths[region - 1]:
            count = dot(counted, counted)
        # Through an artifact the power is held, because the few samples that are left would make it leap.
        settled = 2 * count >= length
        state.was_settled[region] |= settled
        all_settled &= settled
        if settled or (count > 0 and not state.was_settled[region]):
            values[POWER, region] = dot(squares[end - length : end], counted) / count
    return all_settled


@kernel
def update_electrodes(
    state: ElectrodeState, band: Array, broadband: Array, slot: int, fades: Array, settled: bool, values: Array
) -> None:
    """Pass an update's samples through the virtual electrodes and the FIR filters, using the rings from `slot` on.

    The time courses go to the rows of `values` after PHASE_SNR, one for each sample. `fades` is each sample's share of
    the old electrodes. Unless the FIR filters are `settled`, the envelope is held and the phase has no SNR.
    """
    capacity = len(state.samples) // 2
    end = slot + len(band) + capacity
    for t in range(len(band)):
        for c in range(band.shape[1]):
            state.samples[slot + t, c] = state.samples[slot + t + capacity, c] = broadband[t, c]
    for region in range(len(state.taps)):
        weights = state.weights[0, region]
        ring = state.broadband[region]
        for t in range(len(band)):
            ring[slot + t] = ring[slot + t + capacity] = dot(weights, broadband[t])
            moment = dot(weights, band[t])
            if fades[t] > 0:
                moment += fades[t] * (dot(state.weights[1, region], band[t]) - moment)
            values[PHASE_SNR + 1 + t, region] = moment
        taps = state.taps[region]
        history = ring[end - taps.shape[1] : end]
        real = dot(taps[2], history)
        imaginary = dot(taps[3], history)
        values[PHASE, region] = math.degrees(math.atan2(imaginary, real))
        values[PHASE_SNR, region] = (real**2 + imaginary**2) / state.error_variances[region] if settled else 0.0
        if settled:
            values[ENVELOPE, region] = math.sqrt(dot(taps[0], history) ** 2 + dot(taps[1], history) ** 2)


@kernel
def scan_regions(
    bases: Array, numerators: Array, starts: Array, previous: Array, stay_bonus: float, best: Array, grams: Array
) -> None:
    """Find each region's voxel with the highest activity index, and its Gram matrix Q·R⁻¹·Qᵀ.

    `bases` are the voxels' orthonormal lead fields Q and `numerators` Q·R⁻¹, both (n_voxels, 3, rank). Region r has
    those from `starts[r]` to `starts[r + 1]`. A voxel gains up to `stay_bonus` as it explains the `previous` pattern.
    """
    for region in range(len(best)):
        highest = -math.inf
        best[region] = starts[region]
        gram = grams[region]
        for voxel in range(starts[region], starts[region + 1]):
            _gram(numerators[voxel], bases[voxel], gram)
            # The Frobenius norm of the inverse, from its cofactors, stands in for its largest eigenvalue, the index.
            squares = determinant = explained = 0.0
            for i in range(3):
                below = gram[(i + 1) % 3]
                above = gram[(i + 2) % 3]
                for j in range(3):
                    cofactor = below[(j + 1) % 3] * above[(j + 2) % 3] - below[(j + 2) % 3] * above[(j + 1) % 3]
                    squares += cofactor**2
                    determinant += gram[i, j] * cofactor / 3
                explained += dot(bases[voxel, i], previous[region]) ** 2
            squared_index = squares / determinant**2 * (1 + stay_bonus * explained**2)
            if squared_index > highest:
                highest = squared_index
                best[region] = voxel
        _gram(numerators[best[region]], bases[best[region]], gram)
