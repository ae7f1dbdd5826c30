"""How every kernel is compiled and cached, and how BLAS is kept to one thread."""

import functools
import hashlib
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from threadpoolctl import ThreadpoolController

from alcmv_stream.numerics.compiler import KernelCompiler, Part

# Sums may be reordered and fused, which lets loops use vector instructions. The flags that assume
# there is no NaN or infinity are left out, so that neither is ever hidden. Kernels never allocate,
# so they do without reference counting.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}
_SMALL = 32


@functools.cache
def _sources(module: str) -> str:
    """A digest of a module of this folder, and of all that it imports from here."""
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from alcmv_stream\.numerics\.(\w+)", source, re.MULTILINE)
    return hashlib.sha256(source + "".join(_sources(name.decode()) for name in imported).encode()).hexdigest()


class _Cache(FunctionCache):
    """numba's disk cache, which also notices a change in a called file, and survives damage and a full disk."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _sources(self._py_func.__module__.rpartition(".")[2])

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


def part(function: Callable[..., Any]) -> Any:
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


def one_thread(size: int = _SMALL + 1) -> AbstractContextManager[Any]:
    """Within this, BLAS wakes no pool of threads that would then spin against the user's program.

    Matrices of a small `size` never wake one, and then the limit would cost more than the work.
    """
    return _pools().limit(limits=1, user_api="blas") if size > _SMALL and _has_threads() else nullcontext()
