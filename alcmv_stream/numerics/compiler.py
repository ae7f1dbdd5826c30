"""numba's compiler without the steps that our kernels do not need, because a first start waits for every one.

numba optimizes each function by itself, makes machine code of it, and does both again inside each caller. Here that
happens once, for the whole kernel. This leans on numba's insides, so a release that it was not tried with is left as it
is, and only compiles more slowly.
"""

import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba import types, version_info
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_TRIED = (0, 62) <= version_info.short <= (0, 68)
_NEEDLESS = ("inline_closure_likes", "inline_overloads", "nopython_rewrites")  # for closures and array expressions


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Unrolled loops take a third longer to compile, and run no faster."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization, tuning.loop_unrolling = True, False, False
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
