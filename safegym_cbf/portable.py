"""Letting objects that hold a user's lambda go through plain pickle."""

import inspect
from collections.abc import Callable
from typing import Any

import cloudpickle

from safegym_cbf.errors import InvalidInputError


class Portable:
    """A function that is pickled by value, and shared by copies."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function: Callable[..., Any] = (
            function.function if isinstance(function, Portable) else function
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Portable":
        return self

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.function)

    def __setstate__(self, state: bytes) -> None:
        self.function = cloudpickle.loads(state)


class Reader(Portable):
    """A user's function of the observation, which is also given `info` if it asks for that."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InvalidInputError(
                f"{name} must be a function of the observation, not {function!r}."
            )
        super().__init__(function)
        self._inspect()

    def _inspect(self) -> None:
        try:
            others = list(inspect.signature(self.function).parameters.values())[1:]
        except (TypeError, ValueError):  # some built-ins have no signature
            others = []
        # A default, as in `lambda obs, k=k`, is the user's own value and stays.
        self._by_name = any(
            p.name == "info"
            and p.kind != p.POSITIONAL_ONLY
            and (p.default is None or p.default is p.empty)
            for p in others
        )
        self._by_place = any(
            p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in others[:1]
        )
        self.reads_info = self._by_name or self._by_place

    def read(self, observation: Any, info: Any) -> Any:
        """The function's value."""
        if self._by_place:
            return self.function(observation, info)
        return (
            self.function(observation, info=info) if self._by_name else self.function(observation)
        )

    def __setstate__(self, state: bytes) -> None:
        super().__setstate__(state)
        self._inspect()
