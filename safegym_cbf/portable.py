"""Letting objects that hold a user's lambda go through plain pickle."""

from collections.abc import Callable
from typing import Any

import cloudpickle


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
