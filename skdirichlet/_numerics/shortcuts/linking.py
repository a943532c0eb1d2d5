"""Optimise and emit a function only where Python calls it.

Left alone, Numba gives every function a Python wrapper, optimises it and emits its machine code,
and then optimises and emits it again inside each caller.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler, compiler_machinery, registry, typed_passes

from skdirichlet._numerics.shortcuts.lowering import TerseLower
from skdirichlet._numerics.shortcuts.tuples import Unpacker


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up. The passes over the finished module do all the rest again."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = binding.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_instruction_combine_pass()
                passes.add_simplify_cfg_pass()
                passes.run(function, self._codegen._pass_builder())


class _LeanLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Skip the round of passes that Numba makes for the sake of reference counts."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Unfinished(_Library):
    """Code that is only ever linked into a caller, and is optimised and emitted there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Flags(compiler.Flags):
    """Numba compares these for each operator that it types, and spells them all out to do so."""

    def __hash__(self) -> int:
        return hash((self.nrt, self.forceinline))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _TerseLowering(typed_passes.NativeLowering):
    _name = "skdirichlet_terse_lowering"
    lowering_class: Any = TerseLower


class BodyCompiler(compiler.Compiler):
    """Stops at LLVM's code."""

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.flags = _Flags(state.flags)
        state.library = _Unfinished(state.targetctx.codegen(), func.__qualname__)
        # Numba files a function under its entry point, which must be a built-in of its own.
        state.targetctx = state.targetctx.subtarget(get_executable=lambda *_: [].clear)
        with _no_collections():
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_TerseLowering if step is typed_passes.NativeLowering else step, about)
            for step, about in pipeline.passes
            if step is not typed_passes.AnnotateTypes
        ]
        pipeline.finalize()
        return [pipeline]


class Entry(registry.CPUDispatcher):
    """Python's way into a body. A kernel that names it gets the body itself."""

    def __init__(self, body: Any, cache: bool) -> None:
        super().__init__(body.py_func, targetoptions=body.targetoptions)
        self.body = body
        self._compiler.compile = self._wrap
        if cache:
            self.enable_caching()

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.body)

    def _wrap(self, arguments: Any, return_type: Any) -> Any:
        with _no_collections():
            self.body.compile(tuple(arguments))
            inner = self.body.overloads[tuple(arguments)]
            context, described = inner.target_context.subtarget(), (inner.fndesc, inner.environment)
            context.get_python_api = lambda builder: Unpacker(context, builder)
            kind = _Library if context.enable_nrt else _LeanLibrary
            library = kind(context.codegen(), inner.library.name)
            library.enable_object_caching()
            library.add_linking_library(inner.library)
            with context.push_code_library(library):
                context.create_cpython_wrapper(library, *described, inner.call_helper, True)
            address = self.targetctx.get_executable(library, *described)
            return inner._replace(entry_point=address, library=library, metadata={})


@contextmanager
def _no_collections() -> Iterator[None]:
    """Compiling makes millions of objects, and looking for cycles among them is a tenth of it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
