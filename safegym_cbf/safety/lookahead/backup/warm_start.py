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
# opinion on a blocked wish the pause doubles each time that it found nothing.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 4, 64  # steps
_FOLLOWS = 0.5  # of a step's motion: how near the expected state the next one is taken to be it


class Shelf(NamedTuple):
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


def allocate_shelf(plants: int, n_states: int, words: int) -> Shelf:
    """No plans yet."""
    arrays = {name: np.zeros(plants, np.int64) for name in Shelf._fields}
    arrays |= {name: np.zeros((plants, words), np.int64) for name in ("kept", "proposed")}
    states = {name: np.zeros((plants, n_states)) for name in ("proposed_at", "expected_at")}
    shelf = Shelf(**arrays | states)
    shelf.restart(np.arange(plants))
    return shelf


@kernel
def take_down(shelf: Shelf, plant: int, x: Vector, sizes: Vector, plan: Plan) -> int:
    """Copy the plant's law into `plan`; return the steps since its start, or -1 if it has none.

    For a caller who never observes, a state near the one expected is one step after the proposal.
    """
    words, elapsed, motion, miss = shelf.kept[plant], shelf.elapsed[plant], 0.0, 0.0
    for i in range(x.size):
        motion += ((shelf.expected_at[plant, i] - shelf.proposed_at[plant, i]) / sizes[i]) ** 2
        miss += ((shelf.expected_at[plant, i] - x[i]) / sizes[i]) ** 2
    if miss < _FOLLOWS**2 * motion:
        words, elapsed = shelf.proposed[plant], 1
    copy_words(words, plan.words)  # even so: what it says of the policy outlasts the episode
    return elapsed if 0 <= elapsed < FINENESS else -1


@kernel
def may_search(shelf: Shelf, plant: int, is_urgent: bool) -> bool:
    """Whether it is time for another search."""
    return shelf.since_search[plant] >= _SHORTEST_PAUSE + (0 if is_urgent else shelf.pause[plant])


@kernel
def propose(shelf: Shelf, plant: int, x: Vector, plan: Plan, searches: int, is_new: bool) -> None:
    """Put up the plan whose first action was certified at `x`."""
    copy_words(plan.words, shelf.proposed[plant])
    for i in range(x.size):
        shelf.proposed_at[plant, i] = x[i]
        shelf.expected_at[plant, i] = x[i] + plan.states[1, i] - plan.states[0, i]
    shelf.proposal_is_verified[plant] = plan.is_verified[0]
    shelf.proposal_searches[plant], shelf.proposal_is_new[plant] = searches, is_new


@kernel
def note_step(shelf: Shelf, plant: int, x: Vector, steps: int) -> None:
    """Let `steps` steps pass from `x`, under the proposal if that was for `x`.

    One wild measurement must not cost the last verified plan, so only a second failure replaces it.
    """
    is_proposed = is_same(x, shelf.proposed_at[plant])
    shelf.proposed_at[plant, 0] = math.nan
    shelf.since_search[plant] += 1
    if is_proposed and shelf.proposal_searches[plant]:
        longer = min(2 * shelf.pause[plant] + 1, _LONGEST_PAUSE - _SHORTEST_PAUSE)
        shelf.pause[plant] = 0 if shelf.proposal_is_new[plant] else longer
        shelf.searches[plant] += shelf.proposal_searches[plant]
        shelf.since_search[plant] = 0
    if is_proposed:
        shelf.failures[plant] = (
            0 if shelf.proposal_is_verified[plant] else shelf.failures[plant] + 1
        )
        if shelf.failures[plant] != 1 or shelf.elapsed[plant] < 0:
            copy_words(shelf.proposed[plant], shelf.kept[plant])
            shelf.elapsed[plant] = 0
    if shelf.elapsed[plant] >= 0:
        shelf.elapsed[plant] += steps
