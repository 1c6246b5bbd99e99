"""CrazyflieReal-v0's preflight, pilot and guards on the emulated drone, on a clock that we drive.

Only cflib and the threads are left out. Time passes when the flight code waits, or in `sleep`.
"""

import math
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from safegym_cbf import PIDTracker, SafetyFilter
from safegym_cbf.crazyflie import telemetry
from safegym_cbf.crazyflie.emulator import DroneStatus
from safegym_cbf.crazyflie.platform import MASS, START, Setpoint
from safegym_cbf.crazyflie.virtual.firmware import Firmware
from safegym_cbf.crazyflie.virtual.quadrotor import TICK, quantise
from safegym_cbf.crazyflie.virtual.world import World
from safegym_cbf.evaluation import rollout

HARDER_DRAG = 0.0135  # N s/m
PING_PERIOD = 0.1
POSITIONINGS = ("onboard", "mocap", "mocap-poses")
ROOM = 1.0  # m, that the checklist asks for


class CallPeer:
    """The drone's end of a radio whose packets are calls: to it, and then to the link."""

    def __init__(self, firmware):
        self.firmware = firmware

    def receive(self, call):
        return call()

    def log_packets(self):
        stamp = round(1000 * self.firmware.now)
        blocks = {"take_state": telemetry.STATE_PERIOD, "take_health": telemetry.HEALTH_PERIOD}
        due = [name for name, period in blocks.items() if stamp % period == 0]
        values = self.firmware.variables() if due else {}
        return [(name, stamp, values) for name in due]


class SteppedLink(telemetry.Telemetry):
    def __init__(self, rig):
        super().__init__(rig)
        self.send, self.firmware, rig.link = rig.send, rig.firmware, self
        rig.repeat("ping", PING_PERIOD, self.ping)
        rig.sleep(0.2)

    def ping(self):
        self.send(lambda: ("take_echo",))
        return self.clock.link is self

    def device_name(self):
        return self.firmware.name

    def parameter(self, name):
        return self.firmware.parameters.get(name)

    def set_parameter(self, name, value):
        self.firmware.parameters[name] = value

    def send_setpoint(self, setpoint):
        rounded = Setpoint(*quantise(np.array(setpoint[:3])), setpoint.yaw)
        self.send(partial(self.firmware.obey, rounded))

    def send_level_thrust(self, command):
        self.send(partial(self.firmware.obey, command))

    def send_stop(self):
        self.send(partial(self.firmware.obey, None))

    def send_emergency_stop(self):
        self.send(partial(self.firmware.supervisor.enter, "locked"))

    def send_pose(self, pose):
        self.send(partial(self.firmware.locate, pose))

    def arm(self):
        self.firmware.obey(0)
        self.firmware.supervisor.arm(True)

    def close(self):
        self.clock.link = None


class Rig(World):
    """The world and its clock. `positioning` is as in CrazyflieSim-v0."""

    def __init__(
        self, positioning="onboard", fan=False, seed=0, start=START, mass=MASS,
        drag=HARDER_DRAG, heading=0.0, latency=0.005, rough=False,
    ):  # fmt: skip
        needs_mocap = positioning != "onboard"
        firmware = Firmware(mass, start, fan, needs_mocap, seed, drag, heading, rough)
        super().__init__(firmware, latency, CallPeer)
        sources = {"onboard": None, "mocap": self.mocap, "mocap-poses": self.mocap_pose}
        self.source, self.link, self.tasks = sources[positioning], None, {}

    def __deepcopy__(self, memo):  # gym.make copies its arguments
        return self

    def make(self, **settings):
        env = gym.make("CrazyflieReal-v0", uri="udp://", **{"mocap": self.source} | settings)
        env.unwrapped._connect = lambda: SteppedLink(self)
        env.unwrapped.safety_defaults["background"] = False
        return env

    def truth(self):
        return DroneStatus(**self.status())

    def now(self):
        return self.firmware.now

    def repeat(self, name, pause, task):
        self.tasks[name] = max(round(pause / TICK), 1), task

    def sleep(self, seconds):
        self.wait(None, seconds)

    def wait(self, bell, seconds):
        for _ in range(math.ceil(seconds / TICK)):
            self.advance()
            if bell and bell.wait(0):
                return

    def advance(self):
        arrived = self.tick()
        for name, (period, task) in list(self.tasks.items()):
            if self.firmware.ticks % period == 0 and not task():
                del self.tasks[name]
        for name, *arguments in arrived if self.link else ():
            getattr(self.link, name)(*arguments)

    def freeze_program(self, seconds):
        """The drone flies on while no thread of ours runs; its packets then come all at once."""
        arrived = [packet for _ in range(round(seconds / TICK)) for packet in self.tick()]
        self.tasks["pilot"][1]()
        for name, *arguments in arrived:
            getattr(self.link, name)(*arguments)


def clearance(history):
    """The true distance to the keep-out sphere [m]."""
    return np.linalg.norm(history[:, 1:4] - [0, 0, 0.7], axis=1) - 1


class Flight(NamedTuple):
    clearance: np.ndarray  # true, at 100 Hz [m]
    height: float  # the least [m]
    is_certified: np.ndarray  # at each step
    guards: set  # all that held the policy back or ended the flight


def circle(positioning, seed, seconds, late=0.03, rough=False, fan=True, **options):
    """The paper's flight in the fan. A share of the actions is `late`, by 10 to 40 ms."""
    rig, rng = Rig(positioning, fan=fan, seed=seed, rough=rough), np.random.default_rng(seed)
    with SafetyFilter(rig.make(max_episode_steps=100 * seconds), **options) as env:
        agent, (observation, info) = PIDTracker(env), env.reset(seed=seed)
        began, is_over, infos = round(100 * rig.now()), False, []
        while not is_over and info["t"] < seconds:
            action = agent.predict(observation)[0]
            if rng.random() < late:
                rig.sleep(rng.uniform(0.01, 0.04))
            observation, _, is_over, _, info = env.step(action)
            infos.append(info)
        history = rig.history()[began:]
    is_certified = np.array([info["safety"]["status"] == "certified" for info in infos])
    guards = {info["guard"] for info in infos} - {""}
    return Flight(clearance(history), history[:, 3].min(), is_certified, guards)


def lose_positions(positioning, seed, when):
    """What became of that flight when its positions stopped after `when` seconds."""
    rig = Rig(positioning, fan=True, seed=seed)
    with SafetyFilter(rig.make(max_episode_steps=int(100 * when) + 300)) as env:
        lost = []

        def hide(info):
            if info["t"] >= when and not lost:
                rig.inject("position" if positioning == "onboard" else "mocap_nan")
                lost.append(rig.truth())

        guard = rollout(env, PIDTracker(env), seed, hide).info["guard"]
        noticed = rig.now() - lost[0].time
    after, end = rig.history()[round(100 * lost[0].time) :], rig.truth()
    return {
        "guard": guard,
        "noticed": noticed,
        "drift": np.linalg.norm(after[:, 1:3] - lost[0].state[:2], axis=1).max(),
        "depth": max(-clearance(after).min(), 0),
        "impact": end.impact_speed,
        "is_down": end.state[2] == 0 and not end.motors_on,
    }
