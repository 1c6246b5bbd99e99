"""What a piece of cached code is made from, so that an edit recompiles only what depends on it."""

import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_type_hints

from safegym_cbf.compiled import store

_PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[1]
_COMPILER = ("arrays.py", "jit.py", "lanes.py", "packing.py")  # they decide what a kernel becomes


def _code_parts(code: CodeType) -> Iterator[Any]:
    """Without line numbers, so that a comment changes nothing."""
    yield from (code.co_code, code.co_names, code.co_argcount)
    for constant in code.co_consts:
        yield from _code_parts(constant) if isinstance(constant, CodeType) else (constant,)


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _function_parts(function: FunctionType, seen: set[int]) -> Iterator[Any]:
    names = sorted(_names(function.__code__))
    yield function.__qualname__
    yield from (part for part in _code_parts(function.__code__) if part is not function.__doc__)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    read = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in (*cells, *read, *(function.__defaults__ or ())):
        is_ours = isinstance(value, ModuleType) and value.__name__.startswith(_PACKAGE)
        for own in (
            [vars(value)[name] for name in names if name in vars(value)] if is_ours else [value]
        ):
            yield from _parts(own, seen)


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, int | float | str | tuple | None):
        yield value
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif id(value) in seen:
        yield getattr(value, "__qualname__", "")
    elif hasattr(value, "py_func"):  # a kernel
        seen.add(id(value))
        options = {
            key: sorted(own) if isinstance(own, set) else own
            for key, own in value.targetoptions.items()
        }
        yield options, value._compiler.pipeline_class.__name__
        yield from _function_parts(value.py_func, seen)
    elif isinstance(value, type) and hasattr(value, "_fields"):  # a packed state
        seen.add(id(value))
        for name, kind in _fields_of(value).items():
            yield name, kind
            yield from _parts(kind, seen) if hasattr(kind, "_fields") else ()
    elif isinstance(function := getattr(value, "_defn", value), FunctionType):  # an intrinsic
        seen.add(id(value))
        is_compiler = Path(function.__code__.co_filename).name in _COMPILER
        for cell in function.__closure__ or () if is_compiler else ():
            yield from _parts(cell.cell_contents, seen)
        yield from (function.__qualname__,) if is_compiler else _function_parts(function, seen)
    else:
        yield value.tolist() if hasattr(value, "tolist") else type(value).__name__


@cache
def _fields_of(state: type) -> dict[str, Any]:
    return get_type_hints(state, include_extras=True)


def kernel_digest(function: Callable[..., Any]) -> str:
    """A hash of a function, the kernels that it calls, and their constants and states' layouts."""
    compiler = [(_ROOT / "compiled" / name).read_text(encoding="utf-8") for name in _COMPILER]
    return store.digest(repr([*compiler, *_parts(function, set())]))


@cache
def module_digest(name: str) -> str:
    """A hash of the text of a module of ours, and of those that it imports from, however far."""
    texts: dict[Path, str] = {}
    pending = [Path(sys.modules[name].__file__ or "")] if name.startswith(_PACKAGE) else []
    while pending:
        if (path := pending.pop()) not in texts and path.is_file():
            texts[path] = path.read_text(encoding="utf-8")
            for module in re.findall(
                rf"^from {_PACKAGE}\.([\w.]+) import", texts[path], re.MULTILINE
            ):
                pending.append(_ROOT / f"{module.replace('.', '/')}.py")
    return store.digest("".join(sorted(texts.values())))
