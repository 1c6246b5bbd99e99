"""Keeping signals from dropping a drone that is in the air."""

import signal
import sys
import threading
from typing import Any

# Termination becomes an ordinary exit, which lands first. Ctrl-Z would freeze the pilot.
_HANDLERS: dict[str, Any] = {
    "SIGTERM": lambda number, _: sys.exit(128 + number),
    "SIGHUP": lambda number, _: sys.exit(128 + number),
    "SIGTSTP": lambda *_: None,
}


def set_flight_handlers(is_flying: bool) -> None:
    """Take over, or give back, the signals for which the program has no handler of its own."""
    if threading.current_thread() is not threading.main_thread():
        return
    for name, ours in _HANDLERS.items():
        old, new = (signal.SIG_DFL, ours) if is_flying else (ours, signal.SIG_DFL)
        if (number := getattr(signal, name, None)) and signal.getsignal(number) is old:
            signal.signal(number, new)
