"""Scenes: obstacles of one shape, whose number and parameters are read at each step."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Barrier
from safegym_cbf.errors import InvalidInputError
from safegym_cbf.portable import Reader


class Obstacles(NamedTuple):
    """What a scene holds at one moment, a row for each obstacle."""

    values: np.ndarray  # (obstacle, parameter) [p]
    rates: np.ndarray  # NaN where unknown (obstacle, parameter) [p/s]
    ids: np.ndarray | None  # (obstacle)

    def select(self, rows: np.ndarray) -> "Obstacles":
        """Some of them."""
        ids = None if self.ids is None else self.ids[rows]
        return Obstacles(self.values[rows], self.rates[rows], ids)


class Scene:
    """Obstacles of one shape that differ between episodes and environments, move, come and go.

    Args:
        shape: any barrier with parameters. Its own values stand for those that `read` leaves out.
        read: takes the observation, and `info` if it has a second argument. It returns an array
            of the obstacles' centres, or a dict with a row for each obstacle under:

            - any parameter's name; one value alone serves for all;
            - "velocity", or a parameter's name with "_rate", where that is known. Otherwise the
              motion is inferred;
            - "id", if they have labels. Otherwise each is matched to the nearest one known.

            An obstacle with a NaN among its parameters is absent.
        most: how many there can be. Of more, the nearest are kept, with a warning.

    >>> from safegym_cbf import Cylinder
    >>> hazards = Scene(Cylinder((0, 0), 0.2), lambda obs, info: info["hazards"])
    """

    def __init__(
        self, shape: Barrier, read: Callable[..., Any] | None = None, most: int = 16
    ) -> None:
        if not isinstance(shape, Barrier) or not shape.parameters:
            raise InvalidInputError(
                f"A Scene needs a barrier with parameters, such as a Sphere, not {shape!r}."
            )
        self.shape, self.most = shape, checks.count("most", most)
        self.read = None if read is None else Reader("A Scene's read", read)

    def _rows(self, key: str, value: Any, parameter: str) -> np.ndarray:
        """`value` with a row for each obstacle, or as one value for all."""
        array, shape = checks.numbers(key, value), self.shape.parameters[parameter].shape
        if not array.size:
            return array.reshape(0, *shape)
        if array.shape == shape or array.shape[1:] == shape:
            return array
        raise InvalidInputError(
            f"In a scene of {self.shape!r}, {key!r} must have shape {shape}, or a leading axis "
            f"of obstacles before that, but has shape {array.shape}."
        )

    def _entries(self, table: Mapping[str, Any]) -> list[tuple[bool, str, np.ndarray]]:
        """(whether it is a rate, the parameter, its rows) for all that a table says."""
        entries, known = [], self.shape.parameters
        for key, value in table.items():
            if key in known:
                entries.append((False, key, self._rows(key, value, key)))
            elif key == "velocity" and (rates := self.shape.rates_for(value)):
                entries += [
                    (True, name, self._rows(key, rate, name)) for name, rate in rates.items()
                ]
            elif (name := str(key).removesuffix("_rate")) in known:
                entries.append((True, name, self._rows(key, value, name)))
            elif key != "id":
                raise InvalidInputError(
                    f"{self.shape!r} has no parameter {key!r}. A scene of it takes {list(known)}, "
                    "each also with '_rate', and 'id'."
                )
        return entries

    def obstacles(self, table: Any) -> Obstacles:
        """Check what `read` returned, and drop the absent."""
        shape = self.shape
        if table is None or (isinstance(table, Mapping) and not table):
            table = []
        if not isinstance(table, Mapping):
            table = {next(iter(shape.parameters)): table}
        entries, columns = self._entries(table), shape.columns()
        ids = np.atleast_1d(table["id"]) if "id" in table and "id" not in columns else None
        counts = {
            len(rows) for _, key, rows in entries if rows.shape != shape.parameters[key].shape
        }
        counts |= set() if ids is None else {len(ids)}
        if len(counts) > 1:
            raise InvalidInputError(
                f"The entries of a scene of {shape!r} count {sorted(counts)} obstacles; give each "
                "a row for every obstacle."
            )
        values = np.tile(shape.flat_parameters(), (counts.pop() if counts else 1, 1))
        rates = np.full_like(values, np.nan)
        for is_rate, key, rows in entries:
            (rates if is_rate else values)[:, columns[key]] = rows.reshape(
                -1, shape.parameters[key].size
            )
        found = Obstacles(values, rates, ids).select(~np.isnan(values).any(axis=1))
        for key in columns.keys() & table.keys():
            for row in found.values[:, columns[key]]:
                row[:] = shape.checked_parameter(
                    key, row.reshape(shape.parameters[key].shape)
                ).ravel()
        if np.isinf(found.rates).any():
            raise InvalidInputError(
                f"A rate in a scene of {shape!r} is infinite; NaN means unknown."
            )
        if found.ids is not None and len(set(found.ids.tolist())) != len(found.ids):
            raise InvalidInputError(f"The ids in a scene of {shape!r} repeat: {found.ids}.")
        return found


def checked_scenes(scene: Scene | Sequence[Scene] | None) -> tuple[Scene, ...]:
    """The argument `scene=` as a tuple."""
    scenes = () if scene is None else tuple(scene) if isinstance(scene, Sequence) else (scene,)
    if not all(isinstance(each, Scene) for each in scenes):
        raise InvalidInputError(
            f"scene must be a Scene(shape, read) or a list of them, not {scene!r}. For example: "
            "Scene(Sphere([0, 0, 0], 0.5), lambda obs, info: info['centers'])."
        )
    return scenes
