"""Named numbers that Python and kernels share: NumPy records, which numba reads and writes in place."""

import functools
import gc
import hashlib
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba import types, version_info
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from threadpoolctl import ThreadpoolController

from alcmv_stream.results import Array

# JOINED numerics.compiler
# numba's compiler without the steps that our kernels do not need, because a first start waits for every one.
#
# numba optimizes each function by itself, makes machine code of it, and does both again inside each caller. Here that
# happens once, for the whole kernel. This leans on numba's insides, so a release that it was not tried with is left as it
# is, and only compiles more slowly.


_TRIED = (0, 62) <= version_info.short <= (0, 68)
_NEEDLESS = ("inline_closure_likes", "inline_overloads", "nopython_rewrites")  # for closures and array expressions


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Unrolled loops take a third longer to compile, and run no faster."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        tuning.slp_vectorization = False
        tuning.loop_unrolling = False
        tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _PartLibrary(_KernelLibrary):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        """There is no machine code to be told of it."""


class KernelCompiler(Compiler):
    library = _KernelLibrary

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        if _TRIED:
            pipelines[0].passes[:] = [each for each in pipelines[0].passes if each[0].name() not in _NEEDLESS]
            pipelines[0].finalize()
        return pipelines

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        if _TRIED:
            self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # its passes over numba's many small objects take an eighth of the time
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PartCompiler(KernelCompiler):
    library = _PartLibrary


class Part(CPUDispatcher):
    """A function that compiled code can call, and Python cannot."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        hidden = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options | hidden, pipeline_class=_PartCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it anew for each constant that it is called with."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


# JOINED numerics.jit
# How every kernel is compiled and cached, and how BLAS is kept to one thread.


# Sums may be reordered and fused, which lets loops use vector instructions. The flags that assume
# there is no NaN or infinity are left out, so that neither is ever hidden. Kernels never allocate,
# so they do without reference counting.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}
_SMALL = 32


@functools.cache
def _sources(module: str) -> str:
    """A digest of a module of this folder, and of all that it imports from here."""
    source = Path(__file__).parents[1].joinpath(module.replace(".", "/") + ".py").read_bytes()
    imported = re.findall(rb"^from alcmv_stream\.(_kernels\.\w+|inverse\.alcmv)", source, re.MULTILINE)
    return hashlib.sha256(source + "".join(_sources(name.decode()) for name in imported).encode()).hexdigest()


class _Cache(FunctionCache):
    """numba's disk cache, which also notices a change in a called file, and survives damage and a full disk."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _sources(self._py_func.__module__.partition(".")[2])

    def holds(self, codegen: Any) -> bool:
        with suppress(Exception):
            return any(key == self._index_key(key[0][0], codegen) for key in self._cache_file._load_index())
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk where there is a place."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written to
        compiled._cache = _Cache(function)
    return compiled


def can_cache(compiled: Any) -> bool:
    return isinstance(compiled._cache, _Cache)


def is_cached(compiled: Any) -> bool:
    """Whether a kernel is ready in this process or on disk."""
    return bool(compiled.signatures) or (can_cache(compiled) and compiled._cache.holds(compiled.targetctx.codegen()))


def _type_of(argument: Any) -> Any:
    """A read-only array is only ever read, and needs no kernel of its own."""
    kind = numba.typeof(argument)
    return numba.types.Array(kind.dtype, kind.ndim, kind.layout) if isinstance(kind, numba.types.Array) else kind


def direct(compiled: Any) -> Callable[..., Any]:
    """A kernel that is always given the same types. numba takes microseconds to look up those of a named tuple."""
    entry = None

    def call(*args: Any) -> Any:
        nonlocal entry
        if entry is None:
            entry = compiled.compile(tuple(map(_type_of, args)))
        return entry(*args)

    return call


def subroutine(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. Only compiled code calls it."""
    return Part(function, _OPTIONS)


def inline(function: Callable[..., Any]) -> Any:
    """A piece of a hot loop, which the compiler must merge into its caller."""
    return Part(function, _OPTIONS | {"forceinline": True})


@functools.cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _has_threads() -> bool:
    return any(pool["num_threads"] > 1 for pool in _pools().select(user_api="blas").info())


def single_threaded_blas(size: int = _SMALL + 1) -> AbstractContextManager[Any]:
    """Within this, BLAS wakes no pool of threads that would then spin against the user's program.

    Matrices of a small `size` never wake one, and then the limit would cost more than the work.
    """
    return _pools().limit(limits=1, user_api="blas") if size > _SMALL and _has_threads() else nullcontext()


# JOINED numerics.records
# Named numbers that Python and kernels share: NumPy records, which numba reads and writes in place.


def records(shape: int | tuple[int, ...], **fields: type) -> Array:
    """Zeroed records. Python reads `array["name"]`, and a kernel `array[i].name`."""
    return np.zeros(shape, np.dtype(list(fields.items()), align=True))


def record(**values: float) -> Array:
    """An array of one record, whose fields take their types from these first values."""
    made = records(1, **{name: np.float64 if isinstance(value, float) else np.int64 for name, value in values.items()})
    made[0] = tuple(values.values())
    return made
