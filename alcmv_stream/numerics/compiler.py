"""numba's compiler without the steps that our kernels do not need, because a first start waits for every one.

numba optimizes each function by itself, makes machine code of it, and does both again inside each caller. Here that
happens once, for the whole kernel. This leans on numba's insides, so a release that it was not tried with is left as it
is, and only compiles more slowly.
"""

import gc
from collections.abc import Callable
from typing import Any

from numba import types, version_info
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_NEWEST_TRIED = (0, 68)


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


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

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        if version_info.short <= _NEWEST_TRIED:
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
