"""Functions that kernels call are compiled as parts of those kernels.

Numba would optimise each one and make machine code of it, and then do both again inside every caller. It would also
compile it afresh for each constant that it is passed, and for each caller's options. That took a third of a first run.
This module uses Numba's compiler directly, so pyproject.toml bounds the version.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])


class _Part(JITCodeLibrary):
    """This code is only ever linked into its callers, which optimise it and make the machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def routine(function: Function) -> Function:
    """Compile a function that other kernels call. It returns no array, and makes none but `scratch`."""
    return _callee(function, inlined=False)


def inline(function: Function) -> Function:
    """Compile a function into its callers' loops, so that these can be vectorised."""
    return _callee(function, inlined=True)


def _callee(function: Function, *, inlined: bool) -> Function:
    # Numba's usual form serves only calls from Python, and costs no compiling until there is one.
    alone = cache(lambda: numba.njit(error_model="numpy")(function))
    from_python = wraps(function)(lambda *arguments: alone()(*arguments))

    @cache
    def compiled(kinds: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
        typing, target = cpu_target.typing_context, cpu_target.target_context
        part = _Part(target.codegen(), function.__qualname__)  # type: ignore[no-untyped-call]
        found = compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library=part)
        # It counts no references, so its caller would free an array that it returned once too often.
        assert not target.data_model_manager[found.signature.return_type].contains_nrt_meminfo()
        return found

    class Call(AbstractTemplate):
        key = staticmethod(from_python)

        def generic(self, kinds: tuple[Any, ...], _keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, kinds))).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = compiled(signature.args)
        context.add_linking_libs([found.library])
        return context.call_internal(builder, found.fndesc, signature, arguments)

    infer_global(from_python, types.Function(Call))
    lower_builtin(from_python, types.VarArg(types.Any))(call)
    return cast(Function, from_python)
