"""Which barriers each plant faces, and with what parameters: all that writes to the tracks."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.barriers.code import ABSENT, clearances_source
from safegym_cbf.barriers.constraints import ABSENT_KIND, ConstraintSet
from safegym_cbf.barriers.scene import Obstacles
from safegym_cbf.compiled.cache import c_function, run
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.estimation.obstacle_motion import ParameterTracks, allocate_tracks
from safegym_cbf.model.periods import period_of
from safegym_cbf.symbolic.numeric import evaluate
from safegym_cbf.symbolic.symbols import TIME, parameter_symbol, state_symbols


def _fingerprint(tables: Sequence[Any]) -> list[Any] | None:
    """Equal only for equal arrays of centres; None for any other kind of table."""
    is_plain = all(type(table) is np.ndarray and table.dtype.kind == "f" for table in tables)
    return [(table.shape, table.dtype, table.tobytes()) for table in tables] if is_plain else None


class Surroundings:
    """Owns the tracks. A scene has a slot, which is a barrier, for each obstacle it may hold.

    Attributes:
        differ: whether the plants may face different barriers.
    """

    def __init__(self, constraints: ConstraintSet, dt: float) -> None:
        self._constraints, self._dt = constraints, dt
        self._has_warned = self.differ = False
        barriers, width = constraints.slots, constraints.n_parameters
        self._symbols = [parameter_symbol(index) for index in range(width)]
        self._periods, reading = np.zeros((2, len(barriers), width))
        for owner, barrier in enumerate(barriers):
            own, values = constraints.expressions_of(owner), barrier.flat_parameters()
            self._periods[owner, : values.size] = [
                period_of(own, p) for p in self._symbols[: values.size]
            ]
            reading[owner, : values.size] = values
        self._allocate(1)
        self.tracks.reading[:], self.tracks.is_present[:, : len(constraints.barriers)] = reading, 1
        self.tracks.is_used[0] = self.is_used = bool(constraints.scenes)
        self._is_seen = False

    def _allocate(self, plants: int) -> None:
        rows = self._constraints.owners, self._constraints.row_kinds
        self.tracks: ParameterTracks = allocate_tracks(*rows, self._periods, plants, self._dt)
        self._ids = np.full(self.tracks.is_present.shape, None, object)
        self._shown: dict[int, list[Any] | None] = {}  # what each plant's slots were filled from

    def start(self, plants: int) -> None:
        """Make room for `plants` plants. The barriers stay where they are, and at rest."""
        old = self.tracks
        self._allocate(plants)
        kept = np.arange(plants) % len(old.reading)
        self.tracks.reading[:], self.tracks.is_present[:] = old.reading[kept], old.is_present[kept]
        self.tracks.is_used[0] = self.is_used

    def take_over(self, other: "Surroundings", plants: np.ndarray) -> None:
        """Go on with what some plants face, from other constraints of the same barriers."""
        for name in ParameterTracks._fields[ParameterTracks._fields.index("is_present") :]:
            getattr(self.tracks, name)[:] = getattr(other.tracks, name)[plants]
        self.tracks.now[:], self._ids = other.tracks.now, other._ids[plants]
        self.tracks.is_used[0] = self.is_used = other.is_used
        self.differ, self._is_seen = other.differ, other._is_seen

    def restart(self, plants: np.ndarray | None) -> None:
        """Stop some plants' scenes or, with None, all motion."""
        own = slice(len(self._constraints.barriers), None)
        self._shown.clear()
        if self.is_used:
            self.tracks.stop(slice(None) if plants is None else (plants, own))

    def advance(self, dt: float) -> None:
        """Move on by one step."""
        self.tracks.now[0] += dt

    def check_seen(self) -> None:
        """Refuse to go on with a scene that was never given."""
        if not self._is_seen:
            raise InvalidInputError("The scene is not known yet: call set_scene before certify.")

    def clearances(self, plant: int, x: np.ndarray, t: float) -> np.ndarray:
        """The least h under each label, as last told; ∞ if absent, and −∞ where undefined."""
        constraints, tracks = self._constraints, self.tracks
        source = clearances_source(
            constraints.n_variables, constraints.shown, constraints.n_parameters
        )
        is_present = tracks.is_present[plant, constraints.owners] != 0
        kinds = np.where(is_present, constraints.row_kinds, ABSENT_KIND)
        values, h = tracks.reading[plant, constraints.owners], np.empty(len(kinds))
        at_rest, variables = np.zeros_like(values), np.array(constraints.variables_at(x))
        table = len(kinds), kinds, values, at_rest, at_rest
        run(c_function(source), *table, variables, t, 0.0, 0.0, h)
        least = np.full(len(constraints.labels), np.inf)
        h = np.where(np.isnan(h), -np.inf, np.where(h == ABSENT, np.inf, h))
        np.minimum.at(least, constraints.label_of_row, h)
        return least

    def _write(self, tracks: tuple[Any, Any], columns: slice, values: np.ndarray) -> None:
        where = (*tracks, columns)
        # A slow sensor repeats itself, which is no news.
        self.tracks.has_news[tracks] |= (self.tracks.reading[where] != values).any(axis=-1)
        self.tracks.reading[where] = values
        self.tracks.is_used[0] = self.is_used = True

    def update(self, owner: int, changes: Mapping[str, Any]) -> None:
        """Change one barrier's parameters for every plant."""
        barrier = self._constraints.barriers[owner]
        columns = barrier.columns()
        if unknown := sorted(set(changes) - set(columns)):
            raise InvalidInputError(
                f"{barrier!r} has no parameter {unknown[0]!r}; it has {list(columns)}."
            )
        checked = {key: barrier.checked_parameter(key, value) for key, value in changes.items()}
        for key, value in checked.items():
            self._write((slice(None), owner), columns[key], value.ravel())

    def assign(self, plant: int, barriers: Sequence[Barrier]) -> None:
        """Give one plant its own barriers, each in the place of a common one of the same form."""
        system, free = self._constraints.given, dict(enumerate(self._constraints.barriers))
        forms, chosen = {owner: barrier.form(system) for owner, barrier in free.items()}, {}
        for barrier in barriers:
            form = barrier.form(system)
            owner = next((owner for owner in free if forms[owner] == form), None)
            if owner is None:
                raise InvalidInputError(
                    f"No barrier is left that {barrier!r} differs from only in its parameters."
                )
            chosen[owner] = barrier.flat_parameters()
            del free[owner]
        for owner, values in chosen.items():
            self._write((plant, owner), slice(values.size), values)
        self.tracks.is_present[plant, : len(forms)] = [owner in chosen for owner in forms]
        self.tracks.stop((np.array([plant]), slice(len(forms))))
        self.differ = True

    def show(self, plant: int, x: np.ndarray, tables: Sequence[Any]) -> None:
        """Put each scene's obstacles into its slots, for one plant at the state `x`."""
        scenes, first = self._constraints.scenes, len(self._constraints.barriers)
        if (key := _fingerprint(tables)) and key == self._shown.get(plant):
            return  # checking and matching them again would cost more than the step itself
        found = [scene.obstacles(table) for scene, table in zip(scenes, tables, strict=True)]
        for scene, obstacles in zip(scenes, found, strict=True):
            if len(obstacles.values) > scene.most:
                obstacles, key = self._nearest(first, obstacles, scene.most, x), None
            self._fill(plant, np.arange(first, first + scene.most), obstacles)
            first += scene.most
        self._shown[plant], self.differ, self._is_seen = key, True, True

    def _nearest(self, owner: int, obstacles: Obstacles, most: int, x: np.ndarray) -> Obstacles:
        count, width = obstacles.values.shape
        if not self._has_warned:
            self._has_warned = True
            message = f"A scene has {count} obstacles; only the nearest {most} count. Raise most=."
            warnings.warn(message, SafetyWarning, stacklevel=4)
        x = self._constraints.variables_at(x)
        symbols = [TIME, *state_symbols(len(x)), *self._symbols[:width]]
        points = np.c_[np.zeros(count), np.tile(x, (count, 1)), obstacles.values].T
        h = evaluate(symbols, self._constraints.expressions_of(owner), points).min(axis=0)
        return obstacles.select(np.argsort(np.nan_to_num(h, nan=-np.inf))[:most])

    def _match(self, plant: int, slots: np.ndarray, obstacles: Obstacles) -> np.ndarray:
        """The slot that each obstacle had before, or −1."""
        tracks, places = self.tracks, np.full(len(obstacles.values), -1)
        taken = slots[tracks.is_present[plant, slots] != 0]
        if obstacles.ids is not None:
            known = dict(zip(self._ids[plant, taken], taken, strict=True))
            return np.array([known.get(label, -1) for label in obstacles.ids.tolist()], int)
        from scipy.optimize import linear_sum_assignment  # which takes 0.2 s to import

        width = obstacles.values.shape[1]
        fitted = tracks.rates[plant, taken] * tracks.is_fitted[plant, taken, None]
        known_rates = tracks.known_rates[plant, taken]
        expected = tracks.reading[plant, taken] + self._dt * np.where(
            np.isnan(known_rates), fitted, known_rates
        )
        distances = (
            np.abs(obstacles.values[:, None] - expected[:, :width]).clip(max=1e100).sum(axis=2)
        )
        # With the root, one obstacle's leaving never shifts a whole row of the others.
        found, old = linear_sum_assignment(np.sqrt(distances))
        places[found] = taken[old]
        return places

    def _fill(self, plant: int, slots: np.ndarray, obstacles: Obstacles) -> None:
        tracks, places = self.tracks, self._match(plant, slots, obstacles)
        is_new, columns = places < 0, slice(obstacles.values.shape[1])
        if is_new.any() or len(places) != tracks.is_present[plant, slots].sum():
            free = np.setdiff1d(slots, places)
            places[is_new] = free[: is_new.sum()]
            is_changed = (tracks.is_present[plant, free] != 0) | np.isin(free, places)
            tracks.stop((np.array([plant]), free[is_changed]))
            tracks.is_present[plant, slots] = np.isin(slots, places)
            tracks.has_news[plant, places[is_new]] = 1
        self._write((plant, places), columns, obstacles.values)
        tracks.known_rates[plant, places, columns] = obstacles.rates
        self._ids[plant, places] = obstacles.ids
