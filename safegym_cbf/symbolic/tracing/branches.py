"""Following a function down both sides of each `if` that depends on the state."""

from collections.abc import Callable
from contextvars import ContextVar
from itertools import count

import sympy

_MOST_RUNS = 512  # of the function; eight independent conditions take as many
_decided: ContextVar[dict[sympy.Basic, bool]] = ContextVar("decided")


class _Undecided(BaseException):  # not an Exception, which the user's code might catch
    pass


def decide(condition: sympy.Basic) -> bool:
    """The truth of `condition` on the path that is being followed."""
    if condition in (sympy.true, sympy.false):
        return bool(condition)
    if condition not in _decided.get():
        raise _Undecided(condition)
    return _decided.get()[condition]


def explore(run: Callable[[], sympy.Matrix]) -> sympy.Matrix:
    """Call `run` once for each path, and join the results with `Piecewise`."""
    runs = count()

    def follow(decided: dict[sympy.Basic, bool]) -> sympy.Matrix:
        if next(runs) > _MOST_RUNS:
            raise ValueError("it branches too often; use np.where, np.minimum or np.maximum")
        token = _decided.set(decided)
        try:
            return run()
        except _Undecided as undecided:
            (condition,) = undecided.args
        finally:
            _decided.reset(token)
        yes, no = follow(decided | {condition: True}), follow(decided | {condition: False})
        if yes.shape != no.shape:
            raise ValueError("its branches return different numbers of values")
        joined = [sympy.Piecewise((a, condition), (b, True)) for a, b in zip(yes, no, strict=True)]
        return sympy.ImmutableMatrix(*yes.shape, joined)

    return follow({})
