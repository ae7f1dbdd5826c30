"""The cache of machine code, and calls that bypass numba's dispatcher."""

import importlib
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from alcmv_stream._kernels import jit, simd
from alcmv_stream._kernels.linalg import dot

ONES = np.ones(3)


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))


def test_a_damaged_cache_of_machine_code_is_made_again(tmp_path):
    assert not jit.is_cached(jit.kernel(dot))
    assert jit.kernel(dot)(ONES, ONES) == 3
    assert jit.is_cached(jit.kernel(dot))
    for ending in ("nbc", "nbi"):
        (path,) = tmp_path.rglob(f"*.{ending}")
        path.write_bytes(path.read_bytes()[:40])
        assert jit.kernel(dot)(ONES[:2], ONES) == 2


def test_machine_code_for_another_vector_width_is_not_loaded(monkeypatch):
    jit.kernel(dot)(ONES, ONES)
    assert jit.is_cached(jit.kernel(dot))
    monkeypatch.setattr(simd, "LANES", 8 if simd.LANES == 16 else 16)
    assert not jit.is_cached(jit.kernel(dot))


def test_a_generic_processor_gets_the_same_vector_width_on_every_host():
    command = [sys.executable, "-c", "from alcmv_stream._kernels.simd import LANES; print(LANES)"]
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CPU_FEATURES"}
    assert int(subprocess.check_output(command, env=environment | {"NUMBA_CPU_NAME": "generic"})) == 8


def test_a_change_in_any_file_that_a_kernel_draws_on_compiles_it_again(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    header = "from alcmv_stream._kernels.jit import kernel, subroutine\n"

    def write(module, text):
        (tmp_path / f"{module}.py").write_text(header + text, encoding="utf-8")

    def fresh_kernel():
        importlib.invalidate_caches()
        for module in ("jit_outer", "jit_middle", "jit_inner", "jit_constant"):
            sys.modules.pop(module, None)
        return importlib.import_module("jit_outer").outer

    write("jit_outer", "from jit_middle import middle\n@kernel\ndef outer(x): return middle(x)")
    write("jit_middle", "from jit_inner import inner\n@subroutine\ndef middle(x): return inner(x)")
    write("jit_inner", "from jit_constant import GAIN\n@subroutine\ndef inner(x): return GAIN * x")
    write("jit_constant", "GAIN = 2")
    assert fresh_kernel()(10) == 20
    assert jit.is_cached(fresh_kernel())
    write("jit_constant", "GAIN = 30")
    assert fresh_kernel()(10) == 300
    write("jit_inner", "from jit_constant import GAIN\n@subroutine\ndef inner(x): return GAIN + 2 * x")
    assert fresh_kernel()(10) == 50


class Operands(NamedTuple):
    matrix: np.ndarray


def first_row_sum(operands, matrix, scale):
    total = 0.0
    for column in range(matrix.shape[1]):
        total += operands.matrix[0, column] + matrix[0, column]
    return scale * total


def test_a_direct_call_reads_every_layout_and_dtype_rightly():
    call = jit.direct(jit.kernel(first_row_sum))
    table = np.arange(24.0).reshape(3, 8)
    usual = table[:, :4].copy()
    usual_operands = Operands(usual)
    for other in (table[:, ::2], np.asfortranarray(usual), usual.astype(np.float32)):
        for arguments in ((usual_operands, usual, 1), (usual_operands, other, 1), (Operands(other), other, 1)):
            assert call(*arguments) == first_row_sum(*arguments)
    assert call(usual_operands, usual, 1) == 12
    assert call(usual_operands, usual, 0.5) == 6


def test_a_direct_call_compiles_once_for_arrays_of_one_kind():
    compiled = jit.kernel(dot)
    call = jit.direct(compiled)
    read_only = np.ones(4)
    read_only.flags.writeable = False
    assert [call(vector, vector) for vector in (ONES, np.ones(5), read_only)] == [3, 5, 4]
    assert len(compiled.signatures) == 1
