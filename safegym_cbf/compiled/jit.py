"""The ground rules for compiled code: kernels allocate nothing, and Python owns their state."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import codegen, compiler, compiler_machinery, lowering, typed_passes
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from safegym_cbf.compiled.arrays import array_on, is_plain_indexing, locate
from safegym_cbf.compiled.machine_code import cache_for_kernel, require_compiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_C_FUNCTIONS: list[Any] = []  # their machine code lives as long as they do


def _never_negative(signature: Any) -> Any:
    """The signature of an indexing, with no test at run time for counting from the end."""
    array, index, *value = signature.args
    if isinstance(array, types.Array) and index == types.int64:
        index = types.uint64
    elif isinstance(array, types.Array) and getattr(index, "dtype", None) == types.int64:
        index = types.UniTuple(types.uint64, index.count)
    return signature.replace(args=(array, index, *value))


class _CompactLower(lowering.Lower):
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")
        if not self.flags.forceinline:
            self.function.attributes.add("noinline")

    def _located(self, array: Any, index: Any) -> tuple[Any, list[Any]] | None:
        kind = self.typeof(array.name)
        if numba.config.BOUNDSCHECK or not is_plain_indexing(kind, self.typeof(index.name)):
            return None
        values = self.loadvar(array.name), self.loadvar(index.name)
        return locate(self.context, self.builder, kind, *values)

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if (found := self._located(array, index)) is None:
            return super().lower_getitem(result, expr, array, index, _never_negative(signature))
        (pointer, shape), kind = found, signature.return_type
        is_row = isinstance(kind, types.Array)
        value = (
            array_on(self.context, self.builder, kind, pointer, shape)
            if is_row
            else self.builder.load(pointer)
        )
        return self.context.cast(self.builder, value, kind, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (found := self._located(array, index)) is None or found[1]:
            return super().lower_setitem(array, index, value, _never_negative(signature))
        kinds = self.typeof(value.name), self.typeof(array.name).dtype
        return self.builder.store(
            self.context.cast(self.builder, self.loadvar(value.name), *kinds), found[0]
        )


class _DeferredLibrary(codegen.JITCodeLibrary):
    """A function that is optimised and made into machine code only as part of an entry point.

    Numba would do both for every function, each time with all that it calls.
    """

    _final_module: Any

    def _optimize_final_module(self) -> None:
        self._shared_module = whole = self._final_module
        for function in whole.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        # Numba writes to the function's environment, so that alone gets an address.
        kept = [str(each) for each in whole.global_variables if "NumbaEnv" in each.name]
        empty = str(self._codegen._create_empty_module(self.name))
        self._final_module = binding.parse_assembly("\n".join([empty, *kept]))
        self._final_module.name = whole.name


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.BaseNativeLowering):
    _name = "safegym_cbf_compact_lowering"
    lowering_class = _CompactLower

    def run_pass(self, state: Any) -> bool:
        if state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper:
            state.library = _DeferredLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        return bool(super().run_pass(state))


class _CompactPipeline(compiler.CompilerBase):
    """Optimises for size. Unrolling loops over three or six numbers only makes them slower, and
    doubles the time to compile."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if stage is typed_passes.NativeLowering else stage, description)
            for stage, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def _internal(function: Any, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:  # importing must work; `entry_point` names the setting
        return function
    dispatcher = numba.njit(**_OPTIONS, **_INTERNAL, **options)(function)
    resolve = dispatcher.get_call_template
    # Numba would compile the function again for each constant that it is called with.
    dispatcher.get_call_template = lambda given, named: resolve(
        tuple(map(types.unliteral, given)), named
    )
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return _internal(function, pipeline_class=_CompactPipeline, forceinline=True)


def wide_kernel(function: Function) -> Function:
    """Like `kernel`, for a function whose loops are long enough to vectorise."""
    return _internal(function, forceinline=True)


def routine(function: Function) -> Function:
    """Like `kernel`, for a large function with several callers, which is not copied into each."""
    return _internal(function, pipeline_class=_CompactPipeline, forceinline=False)


def wide_routine(function: Function) -> Function:
    """A `routine` whose loops are long enough to vectorise."""
    return _internal(function, forceinline=False)


@contextmanager
def without_collection() -> Iterator[None]:
    """The compiler makes millions of objects that live on, and each collection would walk them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def entry_point(function: Callable[..., Any], *argument_types: Any) -> Callable[..., Any]:
    """Compile, or load from the disk cache, a function that Python calls."""
    require_compiler()
    dispatcher = numba.njit(pipeline_class=_CompactPipeline, **_OPTIONS)(function)
    dispatcher._cache = cache_for_kernel(function)
    with without_collection():
        dispatcher.compile(argument_types)
    dispatcher.disable_compile()
    return dispatcher


def c_entry_point(function: Callable[..., None]) -> int:
    """The same for a function that compiled code calls, by the address that this returns.

    Its first argument points to a packed state. The others are annotated as int or float, or else
    point to doubles.
    """
    require_compiler()
    scalars = {int: types.int64, float: types.float64}
    _, *others, _ = function.__annotations__.values()
    arguments = (scalars.get(kind, types.CPointer(types.float64)) for kind in others)
    signature = (types.CPointer(types.int64), *arguments), types.void
    compiled: Any = CFunc(function, signature, {}, dict(_OPTIONS), _CompactPipeline)
    compiled._cache = cache_for_kernel(function)
    with without_collection():
        compiled.compile()
    _C_FUNCTIONS.append(compiled)
    return int(compiled.address)


def input_array(dimensions: int) -> Any:
    """The Numba type of a C-ordered float64 argument that is only read."""
    return types.Array(types.float64, dimensions, "C", readonly=True)


def _emit_call(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> Any:
    passed = []
    for index, kind in enumerate(signature.args[1]):
        value = builder.extract_value(values[1], index)
        is_array = isinstance(kind, types.Array)
        passed.append(context.make_array(kind)(context, builder, value).data if is_array else value)
    function_type = ir.FunctionType(result, [value.type for value in passed])
    return builder.call(builder.inttoptr(values[0], function_type.as_pointer()), passed)


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, passing each array as a pointer to its data."""

    def generate(*code: Any) -> None:
        partial(_emit_call, result=ir.VoidType())(*code)

    return types.void(address, arguments), generate


@intrinsic
def call_for_real(context: Any, address: Any, arguments: Any) -> Any:
    """Like `call`, for a function that returns a double."""
    return types.float64(address, arguments), partial(_emit_call, result=ir.DoubleType())


@intrinsic
def write_real(context: Any, address: Any, value: Any) -> Any:
    """Store a double at `address`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], builder.inttoptr(values[0], ir.DoubleType().as_pointer()))

    return types.void(address, types.float64), generate
