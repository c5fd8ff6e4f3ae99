"""numba's compiler, without the work that kernels do not need.

Left alone, numba optimises every function that a kernel calls and makes machine code for it, and does both again
inside each caller. It also counts the references to every view of an array. Here an inner function is only lowered,
once for its argument types, and references are counted only in functions that make arrays.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from daskpanel.kernels._arrays import ALLOCATORS
from daskpanel.kernels._notice import announce

# Products and sums may be fused. The other fastmath flags stay off: missing values are NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_TYPED: dict[tuple[Any, ...], Any] = {}


class _Whole(JITCodeLibrary):
    """A kernel with all that it calls."""

    def _optimize_functions(self, ll_module: Any) -> None:
        """numba would also go through declarations and the wrapper that unpacks Python's arguments."""
        ll_module.data_layout = self._codegen._data_layout
        for function in ll_module.functions:
            if not function.is_declaration and not function.name.startswith("_ZN7cpython"):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _Part(_Whole):
    """An inner function, which exists only to be linked into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        announce()
        self.state.library = _Whole(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with _operators_typed_once():
            return super().compile_extra(func)


@contextmanager
def _operators_typed_once() -> Iterator[None]:
    """numba tries every meaning of `+` or `[]` again at each use. Its lock is held here, so no other code sees this."""
    search = types.BaseFunction.get_call_type

    def remembered(kind: Any, context: Any, given: Any, named: Any) -> Any:
        if named or getattr(kind.typing_key, "__module__", None) != "_operator":
            return search(kind, context, given, named)
        if (found := _TYPED.get((kind, tuple(given)))) is None:
            found = search(kind, context, given, named)
            if found is not None and kind.get_impl_key(found) is kind.typing_key:  # overloads vary with flags
                _TYPED[kind, tuple(given)] = found
        return found

    types.BaseFunction.get_call_type = remembered  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        types.BaseFunction.get_call_type = search  # type: ignore[method-assign]


def kernel_options(function: Callable[..., Any]) -> dict[str, Any]:
    """The arguments of `numba.njit`."""
    return _OPTIONS | {"nogil": True, "_nrt": _allocates(function), "pipeline_class": _KernelCompiler}


def make_inner(function: Callable[..., Any], inline: bool) -> None:
    """Let kernels call this function, with positional arguments."""

    @functools.cache
    def lowered(kinds: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        own = {"forceinline": inline, "_nrt": _allocates(function), "no_cpython_wrapper": True}
        cpu_target.options.parse_as_flags(flags, _OPTIONS | own)
        flags.no_compile = True
        library = _Part(target.codegen(), function.__qualname__)
        return compiler.compile_extra(
            cpu_target.typing_context, target, function, kinds, None, flags, {}, library
        )

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, given: Any, named: Any) -> Any:
            return None if named else lowered(tuple(map(types.unliteral, given))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = lowered(signature.args)
        context.add_linking_libs([found.library])
        result = context.call_internal(builder, found.fndesc, signature, values)
        if context.enable_nrt and not _allocates(function):  # any array that it returns is an uncounted view
            context.nrt.incref(builder, signature.return_type, result)
        return result

    infer_global(function, types.Function(Typing))


@functools.cache
def _allocates(function: Callable[..., Any]) -> bool:
    """Whether it calls one of `_arrays`' functions, directly or through others. Without that, NumPy's are refused."""
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    return any(
        each in ALLOCATORS or ((each.__module__ or "").startswith(__package__) and _allocates(each))
        for each in called
        if isinstance(each, FunctionType)
    )
