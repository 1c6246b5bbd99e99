"""Each plant's plan between steps, and when to search for another.

`certify` only proposes a plan. It takes over once `observe` has seen its step taken, so questions
about other states disturb nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.compiled.jit import kernel
from safegym_cbf.compiled.packing import IndexTable, Indices, Matrix, Vector
from safegym_cbf.compiled.vectors import is_same
from safegym_cbf.safety.lookahead.plans.grid import FINENESS
from safegym_cbf.safety.lookahead.plans.plan import Plan, copy_words

# A search is the dearest part of a step. Without a verified plan it runs this often; for a second
# opinion on a blocked desired action the pause doubles each time that it found nothing.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 4, 64  # steps
_FOLLOWS = 0.5  # of a step's motion: how near the expected state the next one is taken to be it


class WarmStart(NamedTuple):
    """The laws, as the first words of a `Plan`."""

    kept: IndexTable  # (plant, word)
    elapsed: Indices  # since the kept law's start; negative if there is none (plant) [steps]
    failures: Indices  # steps in a row without a verified plan (plant)
    searches: Indices  # how many there were, which varies their starts (plant)
    since_search: Indices  # (plant) [steps]
    pause: Indices  # between second opinions (plant) [steps]
    proposed: IndexTable  # by the last `certify` (plant, word)
    proposed_at: Matrix  # the state that it was for; NaN if there is none (plant, state) [x]
    expected_at: Matrix  # the state that it leads to (plant, state) [x]
    proposal_is_verified: Indices  # (plant)
    proposal_searches: Indices  # how many were made for it (plant)
    proposal_is_new: Indices  # whether it came from one of them (plant)

    def restart(self, plants: np.ndarray) -> None:
        """Drop the plans of the last episode."""
        self.proposed_at[plants], self.elapsed[plants] = np.nan, -1
        for array in (self.failures, self.searches, self.since_search, self.pause):
            array[plants] = 0


def allocate_warm_start(plants: int, n_states: int, words: int) -> WarmStart:
    """No plans yet."""
    arrays = {name: np.zeros(plants, np.int64) for name in WarmStart._fields}
    arrays |= {name: np.zeros((plants, words), np.int64) for name in ("kept", "proposed")}
    states = {name: np.zeros((plants, n_states)) for name in ("proposed_at", "expected_at")}
    warm_start = WarmStart(**arrays | states)
    warm_start.restart(np.arange(plants))
    return warm_start


@kernel
def load_warm_start(warm_start: WarmStart, plant: int, x: Vector, sizes: Vector, plan: Plan) -> int:
    """Copy the plant's law into `plan`; return the steps since its start, or -1 if it has none.

    For a caller who never observes, a state near the one expected is one step after the proposal.
    """
    words, elapsed, motion, miss = warm_start.kept[plant], warm_start.elapsed[plant], 0.0, 0.0
    for i in range(x.size):
        motion += (
            (warm_start.expected_at[plant, i] - warm_start.proposed_at[plant, i]) / sizes[i]
        ) ** 2
        miss += ((warm_start.expected_at[plant, i] - x[i]) / sizes[i]) ** 2
    if miss < _FOLLOWS**2 * motion:
        words, elapsed = warm_start.proposed[plant], 1
    copy_words(words, plan.words)  # even so: what it says of the policy outlasts the episode
    return elapsed if 0 <= elapsed < FINENESS else -1


@kernel
def may_search(warm_start: WarmStart, plant: int, is_urgent: bool) -> bool:
    """Whether it is time for another search."""
    return warm_start.since_search[plant] >= _SHORTEST_PAUSE + (
        0 if is_urgent else warm_start.pause[plant]
    )


@kernel
def propose(
    warm_start: WarmStart, plant: int, x: Vector, plan: Plan, searches: int, is_new: bool
) -> None:
    """Put up the plan whose first action was certified at `x`."""
    copy_words(plan.words, warm_start.proposed[plant])
    for i in range(x.size):
        warm_start.proposed_at[plant, i] = x[i]
        warm_start.expected_at[plant, i] = x[i] + plan.states[1, i] - plan.states[0, i]
    warm_start.proposal_is_verified[plant] = plan.is_verified[0]
    warm_start.proposal_searches[plant], warm_start.proposal_is_new[plant] = searches, is_new


@kernel
def note_step(warm_start: WarmStart, plant: int, x: Vector, steps: int) -> None:
    """Let `steps` steps pass from `x`, under the proposal if that was for `x`.

    One wild measurement must not cost the last verified plan, so only a second failure replaces it.
    """
    is_proposed = is_same(x, warm_start.proposed_at[plant])
    warm_start.proposed_at[plant, 0] = math.nan
    warm_start.since_search[plant] += 1
    if is_proposed and warm_start.proposal_searches[plant]:
        longer = min(2 * warm_start.pause[plant] + 1, _LONGEST_PAUSE - _SHORTEST_PAUSE)
        warm_start.pause[plant] = 0 if warm_start.proposal_is_new[plant] else longer
        warm_start.searches[plant] += warm_start.proposal_searches[plant]
        warm_start.since_search[plant] = 0
    if is_proposed:
        warm_start.failures[plant] = (
            0 if warm_start.proposal_is_verified[plant] else warm_start.failures[plant] + 1
        )
        if warm_start.failures[plant] != 1 or warm_start.elapsed[plant] < 0:
            copy_words(warm_start.proposed[plant], warm_start.kept[plant])
            warm_start.elapsed[plant] = 0
    if warm_start.elapsed[plant] >= 0:
        warm_start.elapsed[plant] += steps
