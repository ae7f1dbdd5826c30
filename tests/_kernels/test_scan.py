"""The scans: their machine code and their results against NumPy."""

import platform
import re

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream import Engine, Settings
from alcmv_stream._kernels import jit, simd, tiles
from alcmv_stream._kernels.batch import fit_background
from alcmv_stream.inverse.dipole_fit import DipoleProblem
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.signals import assert_same, run


def scan_a_tile(tile, triangle, out):
    tiles.store_symmetric(out, 0, tiles.quadratic_form(tile, 0, triangle))


@jit.kernel
def form_and_its_update(tile, triangle, matrix, terms, signs, out):
    tiles.set_triangle(triangle, matrix)
    a = tiles.quadratic_form(tile, 0, triangle)
    tiles.store_symmetric(out, 0, a)
    updated = tiles.add_terms(tile, 0, triangle.n_stored, terms, signs, len(terms), a)
    tiles.store_symmetric(out, tiles.SYMMETRIC_SIZE, updated)


@given(st.integers(0, 1000), st.integers(4, 40), st.booleans(), st.booleans(), st.integers(0, 6))
def test_a_tile_has_the_quadratic_forms_that_numpy_gives(seed, rank, reduced, semidefinite, n_left_out):
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((simd.LANES, 3, rank))
    if reduced:
        gain[:, :, -3:] = np.eye(3)
    n_stored = rank - 3 * reduced
    root = np.linalg.qr(rng.standard_normal((rank, rank)))[0][:, min(n_left_out, rank - 1) :]
    matrix = root * rng.uniform(0.1 if semidefinite else -1, 1, root.shape[1]) @ root.T
    terms = np.zeros((4, rank + 3), np.float32)
    terms[:, :rank] = rng.standard_normal((4, rank)) / rank**0.5
    signs = np.array([1, -1, -1, 1], np.float32)
    out = np.zeros((2, 6, simd.LANES), np.float32)
    tile = tiles.tile_rows(tiles.voxel_rows(gain[:, :, :n_stored]))
    form_and_its_update(tile, tiles.empty_triangle(rank, n_stored, semidefinite), matrix, terms, signs, out)
    changed = matrix + terms[:, :rank].T * signs @ terms[:, :rank]
    for found, each in zip(out, (matrix, changed), strict=True):
        expected = gain @ each @ gain.transpose(0, 2, 1)
        np.testing.assert_allclose(found.T, expected[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], atol=1e-4)


def test_a_reduced_lead_field_spans_the_same_patterns(head):
    gain = orthonormalize_gain(Engine(head, 250)._method.voxels.gain)
    identities = np.broadcast_to(np.eye(3), (len(gain), 3, 3))
    reduced = np.concatenate([tiles.reduce_gain(gain), identities], axis=2)
    np.testing.assert_allclose(gain[:, :, -3:] @ reduced, gain, atol=1e-12)


@pytest.mark.parametrize("weakest", [1e-2, 0.0, np.nan])
def test_a_lead_field_is_not_reduced_if_one_voxel_would_lose_precision(weakest):
    gain = np.tile(np.eye(3), (5, 1, 2)) / 2**0.5
    assert tiles.reduce_gain(gain).shape == (5, 3, 3)
    gain[2, 0, 3] = weakest
    assert tiles.reduce_gain(gain) is gain


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="reads x86 assembly")
def test_the_scan_is_made_of_vector_instructions_and_keeps_its_sums_in_registers():
    fresh = numba.njit(**jit._OPTIONS)(scan_a_tile)  # code from the cache cannot be inspected
    fresh(
        tiles.tile_rows(tiles.voxel_rows(np.ones((1, 3, 4)))),
        tiles.empty_triangle(7, 4, semidefinite=True),
        np.zeros(tiles.SYMMETRIC_SIZE, np.float32),
    )
    code = fresh.inspect_asm(fresh.signatures[0])
    packed, single = (len(re.findall(rf"\bv?(?:fn?m(?:add|sub)\d*|mul|div|sqrt){kind}s\b", code)) for kind in "ps")
    assert packed > 20
    assert single == 0
    loops = re.findall(r"^(\.?LBB\w+):$((?:\n\t.*)+?)\n\tj\w+\t\1$", code, re.MULTILINE)
    if sums := [body for _, body in loops if body.count("vfmadd") >= 9]:  # where the processor can fuse them
        assert not any("(%rsp" in body for body in sums)


@numba.njit(**jit._OPTIONS)
def gather(rows, chosen, first, out):
    simd.transpose(rows, chosen, first, out)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_any_rows_become_the_lanes_of_a_tile(seed, quads):
    rng = np.random.default_rng(seed)
    rows = rng.random((50, 4 * quads), np.float32)
    chosen = rng.integers(0, 50, 3 + simd.LANES, np.uint32)
    gather(rows, chosen, 3, out := np.zeros((4 * quads, simd.LANES), np.float32))
    np.testing.assert_array_equal(out, rows[chosen[3:]].T)


def test_the_setting_for_threads_changes_nothing(head):
    samples = simulate_sources(head, [100], 1).samples
    assert_same(run(head, samples, threads=2), run(head, samples, threads=1), 1e-12)


def test_a_voxel_whose_score_is_not_a_number_is_never_published(head):
    samples = simulate_sources(head, [100], 3, snr=3).samples
    engine = Engine(head, 250, Settings())
    engine.keep_maps = True
    best = engine.process(samples[:700])[-1].sources[0].voxel
    search = engine._method.search
    search.state.rows[best, 0] = search.scan.tiles[best // tiles.LANES, 0, best % tiles.LANES] = np.nan
    last = engine.process(samples[700:])[-1]
    assert np.isnan(last.activity[best])
    assert best not in [source.voxel for source in last.sources]


@given(st.integers(0, 1000), st.integers(0, 3), st.integers(1, 6))
def test_what_one_more_dipole_explains_is_the_fall_of_the_misfit(seed, n_others, n_patterns):
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((37, 3, 19))
    others = list(range(n_others))
    problem = DipoleProblem(gain)
    patterns = rng.standard_normal((n_patterns, 19))

    def misfit(voxels):
        return (
            np.linalg.lstsq(gain[voxels].reshape(-1, 19).T, patterns.T)[1].sum()
            if voxels
            else np.square(patterns).sum()
        )

    expected = [misfit(others) - misfit([*others, voxel]) for voxel in range(n_others, 37)]
    np.testing.assert_allclose(problem.explained_power(others, patterns)[n_others:], expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("rounding", [-1e-17, 0.0, 1e-17])
def test_a_dimension_that_was_projected_out_does_not_change_the_scale(rounding):
    steps = jit.records(1, count=int)
    steps["count"] = 100
    fits = jit.records(1, scale=float, background=int)
    log_precisions = np.log([[1.0, 2.0, 1e-300, 3.0]])
    fit_background(np.diag([4.0, 8.0, rounding, 12.0])[None, None], steps, 1, log_precisions, np.ones(1), fits)
    assert fits["scale"][0] == pytest.approx(4)
