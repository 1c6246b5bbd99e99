"""Convex obstacles with corners or ends. For each, h is the distance to it, less a `radius`.

Outside a convex body that distance has a continuous slope, so it needs no splitting.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from safegym_cbf import checks
from safegym_cbf.barriers.barrier import Gains
from safegym_cbf.barriers.shapes import Axes, PositionShape, checked_vector
from safegym_cbf.errors import InvalidInputError, SafetyWarning
from safegym_cbf.symbolic.symbols import largest, select, smallest

_STRAIGHT = 1e-9  # the sine of a corner that counts as none


def _length(vector: Sequence[Any]) -> sympy.Expr:
    return sympy.sqrt(sum(entry**2 for entry in vector))


def _in_own_frame(x: Any, axes: Sequence[int], center: Any, angle: Any) -> sympy.Matrix:
    """The position from `center`, turned back by `angle` in the plane of the first two axes."""
    p, cos, sin = (
        [x[axis] - center[i] for i, axis in enumerate(axes)],
        sympy.cos(angle),
        sympy.sin(angle),
    )
    if len(p) > 1:
        p[:2] = cos * p[0] + sin * p[1], cos * p[1] - sin * p[0]
    return sympy.Matrix(p)


class Cuboid(PositionShape):
    """Stay outside a box, or in a plane a rectangle, by at least `radius`.

    `size` holds its whole lengths. `angle` [rad] turns it from the first axis towards the second.
    Parameters: `center`, `size`, `angle` and `radius`.
    """

    _is_plain = True

    def __init__(
        self,
        center: Any,
        size: Any,
        gains: Gains = None,
        *,
        angle: float = 0.0,
        radius: float = 0.0,
        axes: Axes = None,
        name: str = "",
        priority: int = 0,
    ) -> None:
        center, size = checked_vector("center", center), checked_vector("size", size)
        if size.shape != center.shape or (size < 0).any():
            raise InvalidInputError(f"size needs a length for each entry of center, not {size}.")
        chosen = self._choose_axes(axes, center.size)

        def h(x: Any, center: Any, size: Any, angle: Any, radius: Any) -> Any:
            p = _in_own_frame(x, chosen, center, angle)
            beyond = [largest(p[i], -p[i]) - size[i] / 2 for i in range(len(p))]
            outside, inside = _length([largest(0, entry) for entry in beyond]), largest(*beyond)
            return select([(0, inside), (inside, outside)]) - radius

        parameters = {"center": center, "size": size} | _turn_and_radius(angle, radius)
        super().__init__(h, gains, parameters=parameters, name=name, priority=priority)


def _turn_and_radius(angle: float, radius: float) -> dict[str, Any]:
    if abs(turn := checks.finite("angle", angle, ())) > 4 * np.pi:
        message = f"angle={angle} is several turns. Angles are in radians, not degrees."
        warnings.warn(message, SafetyWarning, stacklevel=3)
    return {
        "angle": turn,
        "radius": checks.positive("radius", radius, or_zero=True),
    }


def _anticlockwise(vertices: Any) -> np.ndarray:
    corners = checks.finite("vertices", vertices)
    if corners.ndim == 2 and corners.shape[1] == 2 and len(corners) > 2:
        edges = (np.roll(corners, -1, axis=0) - corners) @ [1, 1j]
        turns = np.angle(np.roll(edges, -1) * edges.conj())
        way = np.sign(turns.sum())
        is_convex = (way * turns > -_STRAIGHT).all() and (abs(turns) < np.pi - _STRAIGHT).all()
        if edges.all() and is_convex and np.isclose(abs(turns.sum()), 2 * np.pi):
            return corners[:: int(way)].copy()
    raise InvalidInputError(
        f"vertices must be three or more points (x, y), in order round a convex polygon, not "
        f"{corners.tolist()}. Cut any other shape into convex ones."
    )


class Polygon(PositionShape):
    """Stay outside a convex polygon in the plane of the two `axes`, by at least `radius`.

    The `vertices` go round it either way. They are turned by `angle` [rad] and moved by `center`.
    Parameters: `vertices`, whose number stays the same, `center`, `angle` and `radius`.
    """

    _is_plain = True

    def __init__(
        self,
        vertices: Any,
        gains: Gains = None,
        *,
        center: Any = (0.0, 0.0),
        angle: float = 0.0,
        radius: float = 0.0,
        axes: Sequence[int] = (0, 1),
        name: str = "",
        priority: int = 0,
    ) -> None:
        chosen, corners = self._choose_axes(axes, 2), checks.finite("vertices", vertices)
        is_closed = corners.ndim == 2 and len(corners) > 3 and (corners[0] == corners[-1]).all()

        def h(x: Any, vertices: Any, center: Any, angle: Any, radius: Any) -> Any:
            p, points = (
                _in_own_frame(x, chosen, center, angle),
                list(map(sympy.Matrix, vertices.tolist())),
            )
            edges = [
                end - start for start, end in zip(points, [*points[1:], points[0]], strict=True)
            ]
            faces, near_corner = [], []
            for k, (point, edge) in enumerate(zip(points, edges, strict=True)):
                away = p - point
                faces.append((away[0] * edge[1] - away[1] * edge[0]) / _length(edge))
                near_corner.append(
                    (smallest(-away.dot(edge), away.dot(edges[k - 1])), _length(away))
                )
            return select([(0, largest(*faces)), *near_corner]) - radius

        parameters = {
            "vertices": _anticlockwise(corners[:-1] if is_closed else corners),
            "center": checks.finite("center", center, (2,)),
        } | _turn_and_radius(angle, radius)
        super().__init__(h, gains, parameters=parameters, name=name, priority=priority)

    def rates_for(self, velocity: Any) -> dict[str, Any]:
        """The velocity counts once, whether the vertices or the centre say where it is."""
        return {"center": velocity, "vertices": np.zeros_like(self.parameters["vertices"])}

    def checked_parameter(self, key: str, value: Any) -> np.ndarray:
        """A new value; vertices must be convex too."""
        checked = super().checked_parameter(key, value)
        return _anticlockwise(checked) if key == "vertices" else checked


class Capsule(PositionShape):
    """Stay at least `radius` from the segment between `start` and `end`: a wall, a rod or a limb.

    Parameters: `start`, `end` and `radius`.
    """

    _is_plain = True
    _places = ("start", "end")

    def __init__(
        self,
        start: Any,
        end: Any,
        radius: float,
        gains: Gains = None,
        *,
        axes: Axes = None,
        name: str = "",
        priority: int = 0,
    ) -> None:
        start = checked_vector("start", start)
        chosen = self._choose_axes(axes, start.size)

        def h(x: Any, start: Any, end: Any, radius: Any) -> Any:
            p, axis = sympy.Matrix([x[i] for i in chosen]) - start, end - start
            along, square = p.dot(axis), axis.dot(axis)
            beside = _length(p - along / square * axis)
            ends = [(-along, _length(p)), (along - square, _length(p - axis))]
            return select([*ends, (0, beside)]) - radius

        parameters = {
            "start": start,
            "end": checks.finite("end", np.atleast_1d(end), start.shape),
            "radius": checks.positive("radius", radius),
        }
        super().__init__(h, gains, parameters=parameters, name=name, priority=priority)
