"""Policies: the PID tracker, and Stable-Baselines3 agents (extra `rl`)."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from safegym_cbf.agents.callback import SafetyCallback
    from safegym_cbf.agents.pid import PIDTracker
    from safegym_cbf.agents.policy import load_policy
    from safegym_cbf.agents.training import train

__all__ = ["PIDTracker", "SafetyCallback", "load_policy", "train"]
_HOMES = dict(zip(__all__, ("pid", "callback", "policy", "training"), strict=True))


def __getattr__(name: str) -> Any:
    # The PID must work without the extra, so each name is imported when it is asked for.
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
