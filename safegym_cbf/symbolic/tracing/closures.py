"""Copies of a function in which the names that it reads stand for other values."""

import builtins
import copy
import dis
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_MODULE_KEYS = ("__name__", "__package__", "__builtins__")
_STANDARD = (sysconfig.get_path("stdlib"), "<frozen")
_OURS = __name__.partition(".")[0]


def is_installed(file: str) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    return file.startswith(_STANDARD) or "site-packages" in file or "dist-packages" in file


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
            _package(value) == self._package or not is_installed(value.__code__.co_filename)
        )

    def _builtins(self) -> dict[str, Any]:
        return {}

    def _function(self, function: FunctionType) -> FunctionType:
        old, cells = function.__globals__, function.__closure__ or ()
        scope = {key: old[key] for key in _MODULE_KEYS if key in old} | self._builtins()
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


class _ModuleTwin:
    def __init__(self, module: ModuleType, rebind: Callable[[Any], Any]) -> None:
        self.__dict__["__twin"] = module, rebind

    def __getattr__(self, name: str) -> Any:
        module, rebind = self.__dict__["__twin"]
        return rebind(getattr(module, name))


class _DeepRebinder(_Rebinder):
    """Also walks through the user's modules, classes and objects, and what a function imports."""

    def __call__(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, ModuleType) and self._is_users_module(value.__name__):
            return _ModuleTwin(value, self)
        if type(value) in (staticmethod, classmethod):
            return type(value)(self(value.__func__))
        if type(value) is property:
            return property(*map(self, (value.fget, value.fset, value.fdel)))
        if type(value) is cached_property:
            return cached_property(self(value.func))
        if hasattr(type(value), "cache_info"):  # functools.lru_cache
            return self(value.__wrapped__)
        kind = value if isinstance(value, type) else type(value)
        if self._is_users_module(kind.__module__) and not issubclass(kind, Enum | BaseException):
            with suppress(Exception):  # what cannot be copied is used as it is
                return self._class(kind) if value is kind else self._object(value)
        return super().__call__(value)

    def _is_users_module(self, name: str) -> bool:
        package, file = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None)
        if package == _OURS or package in sys.stdlib_module_names:
            return False
        return package == self._package or not (file and is_installed(file))

    def _class(self, kind: type) -> type:
        layout = {key: own for key, own in vars(kind).items() if key in ("__slots__", "__module__")}
        bases = tuple(map(self, kind.__bases__))
        twin = self._copies[id(kind)] = type(kind)(kind.__name__, bases, layout)
        for name, member in vars(kind).items():
            if name not in vars(twin) or name == "__doc__":
                setattr(twin, name, own := self(member))
                if type(own) is cached_property:
                    own.__set_name__(twin, name)
        return twin

    def _object(self, value: Any) -> Any:
        kind, twin = self(type(value)), copy.copy(value)
        if twin is value:
            return value
        object.__setattr__(twin, "__class__", kind)
        self._copies[id(value)] = twin
        for name, member in getattr(value, "__dict__", {}).items():
            vars(twin)[name] = self(member)
        return twin

    def _builtins(self) -> dict[str, Any]:
        load = builtins.__import__
        return {"__builtins__": vars(builtins) | {"__import__": lambda *given: self(load(*given))}}


def rebound_deeply(function: Callable[..., Any], replace: Callable[[Any], Any]) -> Any:
    """Like `rebound`, through all of the user's code. The originals stay as they are."""
    return _DeepRebinder(function, replace)(function)


def rebound(function: Callable[..., Any], replace: Callable[[Any], Any]) -> Callable[..., Any]:
    """A copy of `function` that sees `replace(value)` for each value that it reads from outside."""
    return _Rebinder(function, replace)(function)


def frozen(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` that keeps seeing what its variables, lists and arrays hold now."""
    return rebound(function, lambda value: value.copy() if type(value) is np.ndarray else value)
