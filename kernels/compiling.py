"""A compiler that spares Numba work which our kernels do not need, since users wait for it on their first call."""

import gc
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _PartLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep the part as it is, with no machine code of its own. Each kernel optimises its inlined copy."""
        for function in self._final_module.functions:
            if not function.is_declaration and any(b"alwaysinline" in each for each in function.attributes):
                function.linkage = binding.Linkage.available_externally


class KernelCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state, was_collecting = self.state, gc.isenabled()
        if state.flags.forceinline:
            state.library = _PartLibrary(state.targetctx.codegen(), function.__qualname__)
        gc.disable()  # it would walk the compiler's many small objects again and again
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()
