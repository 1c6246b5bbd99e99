"""Every exception and warning that the package raises."""

import importlib
from types import ModuleType

__all__ = [
    "FlightError",
    "InfeasibleError",
    "InvalidInputError",
    "MissingExtraError",
    "SafeGymError",
    "SafetyWarning",
]


class SafeGymError(Exception):
    """Base class of all our exceptions."""


class InvalidInputError(SafeGymError, ValueError):
    """An argument, state, action or file is unusable. Nothing was changed."""


class InfeasibleError(SafeGymError):
    """No action within the bounds meets every constraint.

    Attributes:
        certificate: the least unsafe action, which was not applied.
    """

    def __init__(self, message: str, certificate: object = None) -> None:
        super().__init__(message)
        self.certificate = certificate


class MissingExtraError(SafeGymError, ImportError):
    """An optional dependency is not installed."""


class FlightError(SafeGymError):
    """The drone cannot be reached, or is not fit to take off."""


class SafetyWarning(UserWarning):
    """The filter goes on, but with a weaker promise than usual."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{error.name} is not installed; it comes with the extra '{extra}'. "
            f'In a clone of safegym-cbf, run: pip install ".[{extra}]"'
        ) from error
