"""A function that is read later, with the values that its variables had when it was given."""

import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import sympy

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.portable import Portable
from safegym_cbf.symbolic.tracing.closures import frozen
from safegym_cbf.symbolic.tracing.reading import trace


class Captured(Portable):
    """Python looks a variable up at the call, so lambdas made in a loop would all be the last."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._frozen = frozen(self.function)

    def trace(self, label: str, *symbols: Any) -> sympy.Matrix:
        """Its value on symbols, which are given as to `reading.trace`."""
        try:
            return trace(label, self._frozen, *symbols)
        except (NameError, LookupError, InvalidInputError):  # it needs what was defined later
            return trace(label, self.function, *symbols)

    def __getstate__(self) -> bytes:
        try:
            return cloudpickle.dumps((self.function, self._frozen))
        except (TypeError, pickle.PicklingError):  # the original may go by its name instead
            return cloudpickle.dumps((self.function, self.function))

    def __setstate__(self, state: bytes) -> None:
        self.function, self._frozen = cloudpickle.loads(state)
