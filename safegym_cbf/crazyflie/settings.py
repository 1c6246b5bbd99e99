"""The drone's parameters: those that we rely on, and those that we change for one flight."""

import warnings

from safegym_cbf.crazyflie.link import Link
from safegym_cbf.crazyflie.platform import MELLINGER_GAINS
from safegym_cbf.errors import FlightError, SafetyWarning

_TESTED = "crazyflie 2."
# Their thrust is several times a Crazyflie 2.1's, so our commands would throw them upwards.
_OTHER_KINDS = ("bolt", "brushless", "flapper", "roadrunner")
_DOUBTFUL, _UNUSABLE = 1.15, 2.0  # factors between a gain and the stock one


def check_kind(link: Link) -> None:
    """Refuse a drone that we know to be another kind. Old firmware does not say."""
    name = link.device_name()
    if any(kind in name.lower() for kind in _OTHER_KINDS):
        raise FlightError(
            f"The drone is a {name!r}. Only a Crazyflie 2.x with brushed motors can be flown."
        )
    if name and not name.lower().startswith(_TESTED):
        warnings.warn(
            f"The drone calls itself {name!r}, and is flown as a Crazyflie 2.1.",
            SafetyWarning,
            stacklevel=2,
        )


def check_gains(link: Link) -> None:
    """The filter's lag, the routes and the landings all presume the controller's stock gains."""
    for name, stock in MELLINGER_GAINS.items():
        value = link.parameter(name)
        if value is None or stock / _DOUBTFUL <= value <= stock * _DOUBTFUL:
            continue
        message = f"The drone has {name} = {value:g}, but we rely on {stock:g}. Set it back."
        if not stock / _UNUSABLE <= value <= stock * _UNUSABLE:
            raise FlightError(message)
        warnings.warn(message, SafetyWarning, stacklevel=2)


class Changes:
    """Sets parameters, and remembers what they were."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._originals: dict[str, float] = {}

    def set(self, name: str, value: float) -> None:
        """Set one, and wait for the drone to confirm it."""
        if (original := self._link.parameter(name)) is None:
            raise FlightError(f"The firmware lacks the parameter {name}; update it.")
        self._originals.setdefault(name, original)
        self._link.set_parameter(name, value)

    def undo(self) -> None:
        """Put them back, once the motors have stopped."""
        try:
            for name, original in reversed(self._originals.items()):
                self._link.set_parameter(name, original)
        except FlightError as error:
            warnings.warn(
                f"The drone's parameters were not all put back; restart it to do that. {error}",
                SafetyWarning,
                stacklevel=2,
            )
