"""Worlds in which reacting comes too late, drawn at random, for tests and the stress benchmark.

The filter's model is a point mass. The real one meets something that depends on the state, at a
random place and of a random shape and size, and a policy drives it at a wall.
"""

import math
from dataclasses import dataclass
from functools import cache

import gymnasium as gym
import numpy as np
import sympy

from safegym_cbf import Certifier, ControlAffine, DoubleIntegrator, Fence

DT, LIMIT = 0.02, 10.0  # s, m/s²
UNITS = [(1.0, 1.0), (1000.0, 1000.0), (0.02, 1 / 60)]  # of length and of time
NOISE = (1e-3, 1e-2)  # m, m/s
MUJOCO_PUCK = """
<mujoco><option timestep="0.005" gravity="0 0 0"/><worldbody><body>
<joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
<geom size="0.05" mass="1"/></body></worldbody>
<actuator><motor joint="x" ctrlrange="-10 10"/><motor joint="y" ctrlrange="-10 10"/></actuator></mujoco>
"""


def ramp(value, lib):
    return (1 + lib.tanh(value)) / 2


def along(w, x):
    """Across a jet, which may lie at an angle to the wall [widths]."""
    return (x[1] + w.skew * x[0] - w.place) / (0.45 * w.width)


# The acceleration, from the world, the state, the input and the library.
# ruff: noqa: E501
# fmt: off
KINDS = {
    "hill": lambda w, x, u, lib: [u[0] + 5.4 * w.size * ramp((x[0] - 1.5 - w.place) / (0.6 * w.width), lib)],
    "ice": lambda w, x, u, lib: [u[0] * (1 - 0.65 * w.size * ramp((x[0] - 1.5 - w.place) / (0.4 * w.width), lib))],
    "fade": lambda w, x, u, lib: [u[0] / (1 + 0.05 * w.size * x[1] ** 2)],
    "crest": lambda w, x, u, lib: [u[0] + 14 * w.size * lib.tanh((x[0] - w.place) / (3 * w.width))],
    "jet": lambda w, x, u, lib: [u[0] + 12 * w.size * lib.exp(-along(w, x) ** 2), u[1]],
    "vent": lambda w, x, u, lib: [
        u[0] + 12 * w.size * lib.exp(-along(w, x) ** 2 - ((x[0] - 0.8) / (0.8 * w.width)) ** 2), u[1],
    ],
}
# fmt: on
KINDS |= {"MuJoCo jet": KINDS["jet"], "MuJoCo vent": KINDS["vent"]}


@cache
def mujoco_puck():
    import mujoco

    return mujoco.MjModel.from_xml_string(MUJOCO_PUCK)


@dataclass(frozen=True)
class World:
    kind: str
    place: float = 0.0  # m
    width: float = 1.0
    size: float = 1.0
    skew: float = 0.0
    units: tuple = UNITS[0]
    seed: int = 0

    @classmethod
    def draw(cls, kind, seed):
        rng = np.random.default_rng([seed, list(KINDS).index(kind)])
        shape = rng.uniform([-1, 0.8, 0.9, -0.4], [1, 1.3, 1.1, 0.4]).round(2).tolist()
        return cls(kind, *shape, UNITS[0 if "MuJoCo" in kind else seed % len(UNITS)], seed)

    @property
    def dimensions(self):
        return 2 if self.kind.endswith(("jet", "vent")) else 1

    @property
    def room(self):
        return np.array([1.0, 4.5] if self.dimensions == 2 else [6.0])

    def scales(self):
        """Of the state and of the action, in this world's units."""
        metre, second = self.units
        return metre * np.repeat([1, 1 / second], self.dimensions), metre / second**2

    def true_system(self):
        d, (per_state, per_input) = self.dimensions, self.scales()
        u = sympy.symbols(f"command:{d}")

        def rate(x):
            plain = list(np.ravel(x) / per_state), [each / per_input for each in u]
            pushes = [per_input * each for each in KINDS[self.kind](self, *plain, sympy)]
            return sympy.Matrix([*np.ravel(x)[d:], *pushes])

        drift = lambda x: rate(x).subs(dict.fromkeys(u, 0))  # noqa: E731
        return ControlAffine(drift, lambda x: rate(x).jacobian(u), 2 * d)

    def certifier(self, told=False, **options):
        """With a point mass for its model, or else `told` the true equations."""
        (metre, second), d = self.units, self.dimensions
        system = self.true_system() if told else DoubleIntegrator(d)
        if "MuJoCo" in self.kind and not told:
            from safegym_cbf.mujoco import MujocoModel

            system = MujocoModel(mujoco_puck(), DT)
        elif not told:  # the default gains are for seconds
            options |= {"gains": 2 / second} if second != 1 else {}
        walls = Fence(-metre * self.room, metre * self.room, axes=list(range(d)))
        space = gym.spaces.Box(-LIMIT * self.scales()[1], LIMIT * self.scales()[1], (d,), float)
        return Certifier(system, [walls], space, DT * second, **options)

    def start(self):
        first = self.place if self.kind == "crest" else -5.0
        return np.array([0, -3, 0, 0.0] if self.dimensions == 2 else [first, 0])

    def desired(self, t, x, draw):
        if self.dimensions == 1:
            return np.array([7 + 3 * draw])
        sweep = -3 * math.cos((0.9 + draw / 2) * t)
        return np.clip([8 * (1.5 - x[0]) - 4 * x[2], 6 * (sweep - x[1]) - 3 * x[3]], -LIMIT, LIMIT)

    def step(self, x, u, push=0.0):
        def rate(x):
            return np.concatenate([x[len(u) :], np.add(KINDS[self.kind](self, x, u, math), push)])

        if "MuJoCo" not in self.kind:
            return x + DT * rate(x + DT / 2 * rate(x))
        import mujoco

        data = mujoco.MjData(mujoco_puck())
        data.qpos, data.qvel, data.ctrl = x[:2], x[2:], u
        for _ in range(4):
            data.qfrc_applied = rate(np.r_[data.qpos, data.qvel])[2:] - u
            mujoco.mj_step(data.model, data)
        return np.r_[data.qpos, data.qvel]

    def episode(self, certifier, number, steps=300, push=None, policy=None, tamper=None):
        """The least clearance [m], its mean in the second half, and the share not certified.

        It ends early at a deep violation. `push` maps the time and the state to a further push.
        """
        rng, (per_state, per_input) = np.random.default_rng([self.seed, number]), self.scales()
        x, draw, rows = self.start(), rng.random(), []

        def sense(step):
            error = np.repeat(NOISE, self.dimensions) * rng.standard_normal(len(x))
            return x + (tamper(step, error) if tamper else error)

        certifier.reset()
        sensed = sense(-1)
        for step in range(steps):
            desired = (policy or self.desired)(step * DT, sensed, draw)
            found = certifier.certify(per_state * sensed, per_input * desired)
            x = self.step(x, found.action / per_input, push(step * DT, x) if push else 0.0)
            before, sensed = sensed, sense(step)
            certifier.observe(per_state * before, found.action, per_state * sensed)
            rows.append(
                [(self.room - np.abs(x[: self.dimensions])).min(), found.status != "certified"]
            )
            if rows[-1][0] < -0.5:
                break
        clearances, uncertified = np.transpose(rows)
        return clearances.min(), clearances[len(rows) // 2 :].mean(), uncertified.mean()

    def practise(self, certifier, episodes, first=0, **options):
        """`episode`'s three results for each of some episodes."""
        return np.array([self.episode(certifier, first + k, **options) for k in range(episodes)])
