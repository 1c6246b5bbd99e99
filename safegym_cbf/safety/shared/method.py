"""A method is a choice of parts; the named ones are presets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safegym_cbf.errors import InvalidInputError
from safegym_cbf.estimation.actuator import Actuator
from safegym_cbf.estimation.observer import Observer
from safegym_cbf.learning.concurrent import ConcurrentLearning
from safegym_cbf.learning.estimator import ResidualEstimator
from safegym_cbf.learning.knode import KNODE
from safegym_cbf.safety.shared.lookahead_settings import Lookahead
from safegym_cbf.safety.shared.margin_settings import Margin

METHODS = ("robust", "observer", "node", "acbf", "hocbf")
# The default learner's memory, which bounds the work of a round, and the shortest wait for one.
_MEMORY_STEPS, _ROUND_STEPS = 3072, 32

# The shorthand arguments of a certifier, by the part that each one sets.
_SETTINGS = {
    "margin": (Margin, ("risk", "max_disturbance", "first_disturbance")),
    "actuator": (Actuator, ("lag", "delay", "max_rate", "actuator_gain")),
    "learner": (KNODE, ("width", "interval", "background", "frozen")),
}


@dataclass(frozen=True)
class Method:
    """The parts of a filter. With none, it is the plain HOCBF.

    >>> no_identification = Method(observer=Observer(), actuator=Actuator(1, 0, 0), margin=Margin())
    """

    learner: KNODE | ResidualEstimator | None = None
    observer: Observer | None = None
    actuator: Actuator | None = None
    margin: Margin | None = None
    lookahead: Lookahead | None = None

    def __post_init__(self) -> None:
        kinds = (KNODE, ResidualEstimator), (Observer,), (Actuator,), (Margin,), (Lookahead,)
        for (name, part), allowed in zip(vars(self).items(), kinds, strict=True):
            if part is not None and not isinstance(part, allowed):
                names = " or ".join(kind.__name__ for kind in allowed)
                raise InvalidInputError(f"{name} must be None or a {names}, not {part!r}.")

    @property
    def has_residual(self) -> bool:
        """Whether any part estimates the model's error."""
        return any(part is not None for part in (self.learner, self.observer, self.actuator))

    @classmethod
    def preset(cls, name: str, dt: float) -> "Method":
        """The parts of a named method, for a control period of `dt` seconds."""
        if name not in METHODS:
            raise InvalidInputError(
                f"Unknown method {name!r}; choose from {METHODS}, or pass a Method."
            )
        guarded = cls(None, Observer(), Actuator(), Margin(), Lookahead(when_needed=True))
        learner = KNODE(memory=_MEMORY_STEPS * dt, interval=_ROUND_STEPS * dt, optimizer="greedy")
        return {
            "robust": replace(guarded, learner=learner),
            "observer": guarded,
            "node": cls(learner=KNODE()),
            "acbf": cls(learner=ConcurrentLearning()),
            "hocbf": cls(),
        }[name]


def accepted_settings(method: Method) -> set[str]:
    """The shorthand arguments for which `method` has a part."""
    return {
        name
        for part, (kind, names) in _SETTINGS.items()
        if isinstance(getattr(method, part), kind)
        for name in names
    }


def suggested_settings(method: Method, suggestions: dict[str, Any]) -> dict[str, Any]:
    """Those of an environment's suggestions that suit `method`. Its gains presume a margin."""
    usable = accepted_settings(method) | ({"gains"} if method.margin else set())
    usable |= {"lookahead"} if method.lookahead else set()
    return {name: value for name, value in suggestions.items() if name in usable}


def resolve_method(method: str | Method, dt: float, **settings: Any) -> Method:
    """The parts of `method`, with those `settings` applied that are not None."""
    parts = method if isinstance(method, Method) else Method.preset(method, dt)
    given = {name: value for name, value in settings.items() if value is not None}
    if unused := sorted(set(given) - accepted_settings(parts)):
        raise InvalidInputError(
            f"The method {method!r} has no part that {unused[0]}= would set. Leave it out, or use "
            "method='robust'."
        )
    for part, (_, names) in _SETTINGS.items():
        if changes := {
            name.removeprefix(f"{part}_"): given[name] for name in names if name in given
        }:
            parts = replace(parts, **{part: replace(getattr(parts, part), **changes)})
    return parts


def with_lookahead(parts: Method, name: str | Method, lookahead: Any) -> Method:
    """`parts` with the argument `lookahead=` applied; `name` is the method as it was given."""
    if lookahead is None:
        return parts
    if not isinstance(lookahead, bool | np.bool_ | Lookahead):
        raise InvalidInputError(
            f"lookahead must be None, True, False or a Lookahead, not {lookahead!r}."
        )
    if not lookahead:
        return replace(parts, lookahead=None)
    if isinstance(name, str) and parts.lookahead is None:
        raise InvalidInputError(
            f"The method {name!r} is the paper's, and never looks ahead. Leave lookahead= out, or "
            "use method='robust'."
        )
    forced = replace(parts.lookahead or Lookahead(), when_needed=False)
    return replace(parts, lookahead=lookahead if isinstance(lookahead, Lookahead) else forced)
