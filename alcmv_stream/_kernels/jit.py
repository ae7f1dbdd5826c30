"""How kernels are compiled, cached and called, and how BLAS is kept to one thread.

A `kernel` is a compiled function that Python calls. A `subroutine` is compiled into the kernels that call it. Neither
allocates: Python makes the arrays, and hands them over in named tuples and NumPy records.

Three things here are private to numba, and are the reason for the upper bound on its version: the subclass of
`FunctionCache`, a dispatcher's `_cache`, and the option `_nrt`.
"""

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import register_jitable
from threadpoolctl import ThreadpoolController

from alcmv_stream._kernels import simd
from alcmv_stream.results import Array

# Sums may be reordered and fused, which lets loops use vector instructions. The flags that assume there is no NaN or
# infinity are left out, so that neither is ever hidden. Kernels never allocate, so they need no reference counting.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}
_LARGEST_UNTHREADED = 32  # BLAS never wakes its threads for matrices up to this size


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, release the GIL while it runs, and cache its machine code on disk."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written to
        compiled._cache = _KernelCache(function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """Let kernels call a function. Called from Python, it runs uncompiled."""
    return register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A subroutine in a hot loop, which the compiler must merge into its caller."""
    return register_jitable(no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)


def _globals_used(function: Any) -> Iterator[tuple[str, Any]]:
    """The globals that a function names, and the attributes that it names of this package's modules."""
    names = function.__code__.co_names
    namespaces = [function.__globals__]
    for namespace in namespaces:
        for name in filter(namespace.__contains__, names):
            value = namespace[name]
            if not isinstance(value, ModuleType):
                yield name, value
            elif value.__name__.startswith("alcmv_stream") and not any(vars(value) is each for each in namespaces):
                namespaces.append(vars(value))


def _dependency_digest(function: Callable[..., Any]) -> str:
    """A digest of every file whose code a kernel compiles, and of every constant that numba freezes into it."""
    files = {__file__, simd.__file__}  # the options, and the vector type's operators
    constants = set()
    functions = [function]
    for caller in functions:
        files.add(caller.__code__.co_filename)
        for name, value in _globals_used(caller):
            callee = getattr(value, "py_func", value)
            if inspect.isfunction(callee):
                if callee not in functions:
                    functions.append(callee)
            elif isinstance(value, np.ndarray):
                constants.add(f"{name} = {value.dtype} {value.tolist()}")
            elif isinstance(value, int | float | complex | str | tuple | np.generic):
                constants.add(f"{name} = {value!r}")
    sources = sorted(Path(file).read_bytes() for file in files)
    return hashlib.sha256(b"".join(sources) + repr(sorted(constants)).encode()).hexdigest()


class _KernelCache(FunctionCache):
    """numba's disk cache, with a complete key. It also survives a damaged file and a full disk.

    numba's own key covers the kernel's file and the target processor. It misses subroutines and constants from other
    files, and the vector width, which decides the layout of the arrays that Python makes.
    """

    @functools.cached_property
    def _digest(self) -> str:
        return _dependency_digest(self._py_func)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), simd.LANES, self._digest

    def has_entry(self, codegen: Any) -> bool:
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


def can_cache(compiled: Any) -> bool:
    """Whether a kernel has a folder for its machine code."""
    return isinstance(compiled._cache, _KernelCache)


def is_cached(compiled: Any) -> bool:
    """Whether a kernel is ready in this process or on disk."""
    if compiled.signatures:
        return True
    return can_cache(compiled) and compiled._cache.has_entry(compiled.targetctx.codegen())


def _numba_type(argument: Any) -> Any:
    """An argument's type. A read-only array counts as an ordinary one, so that it needs no kernel of its own."""
    kind = numba.typeof(argument)
    return numba.types.Array(kind.dtype, kind.ndim, kind.layout) if isinstance(kind, numba.types.Array) else kind


def _layout(argument: Any) -> Any:
    """All that decides an argument's type, in a form that is quick to compare."""
    kind = type(argument)
    if kind is int:
        return kind
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        return argument.dtype, argument.ndim, flags.c_contiguous or "F" * flags.f_contiguous
    return (kind, *map(_layout, argument)) if isinstance(argument, tuple) else kind


def direct(compiled: Any) -> Callable[..., Any]:
    """Call a kernel without numba's dispatcher, which takes microseconds to find the type of a named tuple.

    Every argument is checked, unless it is the very object of the call before. One of another dtype, dimension or
    memory layout gets machine code of its own, as it would from the dispatcher.
    """
    unknown = (object(),) * compiled.py_func.__code__.co_argcount
    last_call: tuple[Any, Any, Any] = unknown, unknown, None  # replaced whole, because threads may share it

    def call(*arguments: Any) -> Any:
        nonlocal last_call
        checked, layouts, entry_point = last_call
        i = 0  # this runs six times an update, and enumerate or zip would double its cost
        for argument in arguments:
            if argument is not checked[i] and _layout(argument) != layouts[i]:
                entry_point = compiled.compile(tuple(map(_numba_type, arguments)))
                layouts = tuple(map(_layout, arguments))
                break
            i += 1  # noqa: SIM113
        last_call = arguments, layouts, entry_point
        return entry_point(*arguments)

    return call


def records(shape: int | tuple[int, ...], **fields: type) -> Array:
    """Zeroed records, which kernels change in place. Python reads `array["name"]`, and a kernel `array[i].name`."""
    return np.zeros(shape, np.dtype(list(fields.items()), align=True))


def record(**values: float) -> Array:
    """An array of one record with these values. Floats become float64 fields, and all else int64."""
    fields: dict[str, type] = {
        name: np.float64 if isinstance(value, float) else np.int64 for name, value in values.items()
    }
    array = records(1, **fields)
    array[0] = tuple(values.values())
    return array


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _blas_has_threads() -> bool:
    return any(pool["num_threads"] > 1 for pool in _thread_pools().select(user_api="blas").info())


def single_threaded_blas(size: int = _LARGEST_UNTHREADED + 1) -> AbstractContextManager[Any]:
    """A context in which BLAS wakes no pool of threads, which would then spin against the user's program.

    Matrices of a small `size` never wake one, and setting the limit would cost more than their arithmetic.
    """
    if size > _LARGEST_UNTHREADED and _blas_has_threads():
        return _thread_pools().limit(limits=1, user_api="blas")
    return nullcontext()
