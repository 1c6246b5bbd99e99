"""Copies of a function in which the names that it reads stand for other values."""

import builtins
import copy
import dis
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np

_MODULE_KEYS = ("__name__", "__package__", "__builtins__")
_INSTALLED = (sys.prefix, sys.base_prefix, "<frozen")


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _package(function: Any) -> str:
    return str(getattr(function, "__module__", "")).partition(".")[0]


class _Rebinder:
    """Walks from one function through the user's helpers and data, but into no library."""

    def __init__(self, root: Any, replace: Callable[[Any], Any]) -> None:
        self._package, self._replace = _package(root), replace
        self._copies: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if type(value) is partial:
            keywords = {name: self(item) for name, item in value.keywords.items()}
            return partial(self(value.func), *map(self, value.args), **keywords)
        if isinstance(value, MethodType) and self._is_users(value.__func__):
            return MethodType(self(value.__func__), self(value.__self__))
        if self._is_users(value):
            return self._function(value)
        if type(value) is tuple:
            return tuple(map(self, value))
        is_record = type(value) is SimpleNamespace or is_dataclass(type(value))
        if type(value) in (list, dict) or (is_record and hasattr(value, "__dict__")):
            twin = self._copies[id(value)] = copy.copy(value)
            items: Any = vars(twin) if is_record else twin
            for key in range(len(items)) if isinstance(items, list) else list(items):
                items[key] = self(items[key])
            return twin
        return self._replace(value)

    def _is_users(self, value: Any) -> bool:
        return isinstance(value, FunctionType) and (
            _package(value) == self._package
            or not value.__code__.co_filename.startswith(_INSTALLED)
        )

    def _function(self, function: FunctionType) -> FunctionType:
        old, cells = function.__globals__, function.__closure__ or ()
        scope = {key: old[key] for key in _MODULE_KEYS if key in old}
        fresh = tuple(CellType() for _ in cells)
        twin = self._copies[id(function)] = FunctionType(function.__code__, scope, closure=fresh)
        for name in _global_names(function.__code__):
            if name in old or hasattr(builtins, name):
                scope[name] = self(old[name] if name in old else getattr(builtins, name))
        for cell, new in zip(cells, fresh, strict=True):
            with suppress(ValueError):  # the name has no value yet
                new.cell_contents = self(cell.cell_contents)
        twin.__defaults__ = function.__defaults__ and tuple(map(self, function.__defaults__))
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        vars(twin).update(vars(function))
        return twin


def rebound(function: Callable[..., Any], replace: Callable[[Any], Any]) -> Callable[..., Any]:
    """A copy of `function` that sees `replace(value)` for each value that it reads from outside."""
    return _Rebinder(function, replace)(function)


def frozen(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` that keeps seeing what its variables, lists and arrays hold now."""
    return rebound(function, lambda value: value.copy() if type(value) is np.ndarray else value)
