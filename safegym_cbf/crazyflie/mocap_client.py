"""The process in which `MotionCapture` talks to its server."""

from functools import cache
from typing import Any

from safegym_cbf.child import serve
from safegym_cbf.errors import import_extra


@cache
def _connection(system: str, host: str) -> Any:
    return import_extra("motioncapture", "crazyflie").connect(system, {"hostname": host})


def next_pose(system: str, host: str, name: str) -> list[float] | None:
    """Wait for a frame: (x, y, z, qx, qy, qz, qw), or None while the body is hidden."""
    connection = _connection(system, host)
    connection.waitForNextFrame()
    if (body := connection.rigidBodies.get(name)) is None:
        return None
    return [*map(float, body.position), *(float(getattr(body.rotation, key)) for key in "xyzw")]


if __name__ == "__main__":
    serve(next_pose)
