"""Catching a C library's fatal errors, which would end the process from inside compiled code.

The library reports through a handler that must not return. So a trapped function notes its place
with `setjmp`, and lends the library, on this thread and for this call only, a handler that jumps
back. Nothing on the stack between the two owns memory, since kernels allocate none.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

_WORD, _INT, _BYTE = ir.IntType(64), ir.IntType(32), ir.IntType(8)
_JUMP_WORDS = 64  # room for any platform's jmp_buf
_KEPT: list[Any] = []  # machine code and callbacks live as long as the process


class Reporting(NamedTuple):
    """How a library reports: a message is a C int, its level, and then more."""

    set_handler: int  # the address of `previous = set_handler(handler)`, for the calling thread
    message_size: int  # [bytes]
    warning_level: int  # less is ignored
    error_level: int  # from here on, the handler must not return


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _call(builder: ir.IRBuilder, address: int, *arguments: Any) -> Any:
    kind = ir.FunctionType(_WORD, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(_WORD(address), kind.as_pointer()), arguments)


def _new_thread_slot() -> Any:
    """A word that each thread has its own of. Python's needs neither its lock nor a linker."""
    allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_tss_alloc", ctypes.pythonapi))
    create = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    key = allocate()
    if not key or create(("PyThread_tss_create", ctypes.pythonapi))(key):
        raise MemoryError("no thread-local storage is left")
    return _WORD(key)


def _level_of(builder: ir.IRBuilder, message: Any) -> Any:
    return builder.load(builder.inttoptr(message, _INT.as_pointer()))


def _write_handler(module: ir.Module, slot: Any, reporting: Reporting) -> ir.Function:
    """It copies the message into the frame that is in `slot`, after the place to jump to."""
    handler = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WORD]), f"{module.name}_handler")
    jump = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WORD, _INT]), "_longjmp")
    builder, (message,) = ir.IRBuilder(handler.append_basic_block()), handler.args
    level = _level_of(builder, message)
    with builder.if_then(builder.icmp_signed(">=", level, _INT(reporting.warning_level))):
        frame = _call(builder, _address(ctypes.pythonapi.PyThread_tss_get), slot)
        copy, size = builder.add(frame, _WORD(8 * _JUMP_WORDS)), _WORD(reporting.message_size)
        _call(builder, _address(ctypes.memmove), copy, message, size)
        with builder.if_then(builder.icmp_signed(">=", level, _INT(reporting.error_level))):
            builder.call(jump, [frame, _INT(1)])
    builder.ret_void()
    return handler


def _write_trap(
    handler: ir.Function, slot: Any, reporting: Reporting, kinds: list[Any], body: int, report: int
) -> str:
    module, name = handler.module, f"{handler.module.name}_{body}"
    trap = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
    builder, api = ir.IRBuilder(trap.append_basic_block()), ctypes.pythonapi
    room = builder.alloca(_BYTE, 8 * _JUMP_WORDS + reporting.message_size)
    room.align = 16
    frame = builder.ptrtoint(room, _WORD)
    message = builder.add(frame, _WORD(8 * _JUMP_WORDS))
    builder.store(_INT(-1), builder.inttoptr(message, _INT.as_pointer()))
    outer_frame = _call(builder, _address(api.PyThread_tss_get), slot)
    _call(builder, _address(api.PyThread_tss_set), slot, frame)
    outer_handler = _call(builder, reporting.set_handler, builder.ptrtoint(handler, _WORD))
    has_jumped = builder.call(module.get_global("_setjmp"), [frame])
    with builder.if_then(builder.icmp_signed("==", has_jumped, _INT(0))):
        _call(builder, body, *trap.args)
    _call(builder, reporting.set_handler, outer_handler)
    _call(builder, _address(api.PyThread_tss_set), slot, outer_frame)
    with builder.if_then(builder.icmp_signed(">=", _level_of(builder, message), _INT(0))):
        _call(builder, report, message, *trap.args)
    builder.ret_void()
    return name


def trapped(
    reporting: Reporting, functions: Sequence[tuple[int, Sequence[type], Callable[..., None]]]
) -> list[int]:
    """The addresses of C functions that call others, and outlive the library's errors.

    Each of `functions` is (address, the kinds of its arguments, report). A kind is float, or else
    anything of a word's size. After a warning or an error, `report` gets the address of the last
    message, and then the arguments.
    """
    module, slot = ir.Module(f"safegym_cbf_trap_{len(_KEPT)}"), _new_thread_slot()
    ir.Function(module, ir.FunctionType(_INT, [_WORD]), "_setjmp").attributes.add("returns_twice")
    handler, names = _write_handler(module, slot, reporting), []
    for address, kinds, report in functions:
        in_c = [ctypes.c_double if kind is float else ctypes.c_int64 for kind in kinds]
        _KEPT.append(callback := ctypes.CFUNCTYPE(None, ctypes.c_int64, *in_c)(report))
        in_ir = [ir.DoubleType() if kind is float else _WORD for kind in kinds]
        names.append(_write_trap(handler, slot, reporting, in_ir, address, _address(callback)))
    with global_compiler_lock:
        _KEPT.append(library := cpu_target.target_context.codegen().create_library(module.name))
        library.add_ir_module(module)
        return [library.get_pointer_to_function(name) for name in names]
