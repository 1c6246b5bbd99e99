"""A rigid body from the `motioncapture` package, read in a process that a time-out can end."""

from typing import Any

from safegym_cbf import checks
from safegym_cbf.child import Child
from safegym_cbf.errors import FlightError, import_extra


class MotionCapture:
    """One rigid body from the `motioncapture` package, as a source for `mocap=`.

    Args:
        system: "vicon", "optitrack", "qualisys", or another that the package knows.
        host: the address of that system's server.
        body: the rigid body's name there.
        timeout: for connecting, and for each frame [s].
    """

    def __init__(self, system: str, host: str, body: str, timeout: float = 5.0) -> None:
        import_extra("motioncapture", "crazyflie")
        self._system, self._host, self._body = system, host, body
        self._timeout = checks.positive("timeout", timeout)
        self._child: Child | None = None

    def __call__(self) -> list[float] | None:
        """Wait for a frame: (x, y, z, qx, qy, qz, qw), or None while the body is hidden."""
        # The package waits without a limit, and holds the interpreter's lock meanwhile.
        child = self._child = self._child or Child("safegym_cbf.crazyflie.mocap_client")
        try:
            return child.call(self._system, self._host, self._body, timeout=self._timeout)
        except (TimeoutError, ChildProcessError) as error:
            self.close()
            raise FlightError(
                f"No {self._system} server answers at {self._host}: {error}. Check the address, "
                "and that the server is streaming."
            ) from error
        except KeyboardInterrupt:
            self.close()
            raise

    def close(self) -> None:
        """Disconnect. The next call connects again."""
        child, self._child = self._child, None
        if child is not None:
            child.close()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_child": None}
