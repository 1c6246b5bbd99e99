"""No wait of the flight code can outlast its time-out, or be broken for good by a Ctrl-C."""

import itertools
import sys

import pytest
from stepped import Rig

from safegym_cbf import FlightError
from safegym_cbf.crazyflie import MotionCapture
from safegym_cbf.crazyflie.clock import Bell

# The real package waits like this: without a limit, and holding the interpreter's lock.
SERVER = """
import ctypes, types
def connect(system, settings):
    if settings["hostname"] == "silent":
        ctypes.PyDLL(None).sleep(600)
    print("connected")
    turn = types.SimpleNamespace(x=0, y=0, z=0.6, w=0.8)
    body = types.SimpleNamespace(position=[1, 2, 3], rotation=turn)
    return types.SimpleNamespace(waitForNextFrame=lambda: None, rigidBodies={"cf1": body})
"""


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "motioncapture.py").write_text(SERVER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "motioncapture", sys)  # only the child may use the mock


@pytest.mark.usefixtures("server")
def test_motion_capture_reads_a_body_and_gives_up_on_a_silent_server():
    source = MotionCapture("vicon", "streaming", "cf1", timeout=60)
    assert source() == [1, 2, 3, 0, 0, 0.6, 0.8]
    source.close()
    with pytest.raises(FlightError, match="No vicon server answers at silent: nothing came"):
        MotionCapture("vicon", "silent", "cf1", timeout=0.5)()


def interrupt(action, moment):
    """Raise Ctrl-C at the given call or return within `action`; whether it got that far."""
    events = itertools.count()

    def profile(_, event, __):
        if event != "c_call" and next(events) == moment:  # a signal is seen after a C call
            raise KeyboardInterrupt

    try:
        sys.setprofile(profile)
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.setprofile(None)
    return False


def test_a_bell_still_works_after_a_ctrl_c_at_any_moment():
    for moment in range(30):
        bell = Bell()
        interrupt(lambda: (bell.ring(), bell.wait(0), bell.wait(0)), moment)  # noqa: B023
        bell.ring()
        assert (bell.wait(0), bell.wait(0)) == (True, False)


def test_a_ctrl_c_at_any_moment_of_a_command_leaves_the_pilot_free_to_land():
    rig = Rig()
    with rig.make() as env:
        env.reset()
        pilot = env.unwrapped._pilot
        for moment in itertools.count():
            if not interrupt(pilot.hover, moment):
                break
            assert not pilot._lock._is_owned()
        assert moment > 5
    assert (rig.truth().motors_on, rig.truth().state[2]) == (False, 0)
