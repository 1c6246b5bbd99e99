"""The ground rules for compiled code: kernels allocate nothing, and Python owns their state."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}


class _CompactLower(lowering.Lower):
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(typed_passes.BaseNativeLowering):
    _name = "safegym_cbf_compact_lowering"
    lowering_class = _CompactLower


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


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return numba.njit(pipeline_class=_CompactPipeline, **_OPTIONS, **_INTERNAL)(function)


def wide_kernel(function: Function) -> Function:
    """Like `kernel`, for a function whose loops are long enough to vectorise."""
    return numba.njit(**_OPTIONS, **_INTERNAL)(function)


def entry_point(function: Callable[..., Any], *argument_types: Any) -> Callable[..., Any]:
    """Compile, or load from the disk cache, a function that Python calls.

    Numba notices edits only to the function's own file. It keys its cache by closure values
    too, so an entry point closes over `cache.source_digest()` to notice edits to what it calls.
    """
    return numba.njit([argument_types], cache=True, pipeline_class=_CompactPipeline, **_OPTIONS)(
        function
    )


def input_array(dimensions: int) -> Any:
    """The Numba type of a C-ordered float64 argument that is only read."""
    return types.Array(types.float64, dimensions, "C", readonly=True)


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address`, passing each array as a pointer to its data."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        passed = []
        for index, kind in enumerate(arguments):
            value = builder.extract_value(values[1], index)
            is_array = isinstance(kind, types.Array)
            passed.append(
                context.make_array(kind)(context, builder, value).data if is_array else value
            )
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), passed)

    return types.void(address, arguments), generate
