"""Robots that cannot simply brake, with errors drawn at random, for tests and the stress benchmark.

Each kind is written once for both `math` and `sympy`. The filter gets it with every parameter at
one; the plant has other values, a disturbance, noise, and perhaps a slow actuator.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import gymnasium as gym
import numpy as np
import sympy

from safegym_cbf import Barrier, Certifier, ControlAffine

G = 9.81


@dataclass(frozen=True)
class Kind:
    """`rate(x, u, p, lib)` has three parameters p near one; `limits(x, lib)` must stay positive."""

    rate: Callable
    limits: Callable
    low: tuple
    high: tuple
    start: tuple
    sizes: tuple  # of each state, for the noise
    dt: float
    steps: int = 500


def band(value, limit):
    return [1 - value / limit, 1 + value / limit]


def post(x, y, at_x, at_y, radius):
    return ((x - at_x) ** 2 + (y - at_y) ** 2) / radius**2 - 1


def pole_on_cart(x, u, p, lib):
    cart, pole, length = 0.5 * p[0], 0.2 * p[1], 0.3 * p[2]
    sin, cos = lib.sin(x[1]), lib.cos(x[1])
    drive = (u[0] + pole * length * x[3] ** 2 * sin) / (cart + pole)
    swing = (G * sin - cos * drive) / (length * (4 / 3 - pole * cos**2 / (cart + pole)))
    return [x[2], x[3], drive - pole * length * swing * cos / (cart + pole), swing]


def ball_on_beam(x, u, p, lib):
    roll = 5 / 7 * p[0] * (x[0] * x[3] ** 2 - G * lib.sin(x[1]))
    return [x[2], x[3], roll, (u[0] - 0.4 * p[1] * x[0] * lib.cos(x[1])) / (0.1 * p[2])]


def crane(x, u, p, lib):
    trolley = p[0] * u[0] - 0.1 * p[1] * x[2]
    return [x[2], x[3], trolley, -(G * lib.sin(x[1]) + trolley * lib.cos(x[1])) / (4 * p[2])]


def lander(x, u, p, lib):
    """A rocket in a plane, with a main engine that cannot be shut off and a side thruster."""
    main, side, sin, cos = p[0] * u[0], p[1] * u[1], lib.sin(x[2]), lib.cos(x[2])
    return [*x[3:6], main * sin - side * cos, main * cos + side * sin - G, 1.5 * p[2] * side]


def boat(x, u, p, lib):
    sin, cos, (surge, sway, turn) = lib.sin(x[2]), lib.cos(x[2]), x[3:6]
    forces = [
        p[0] * u[0] + sway * turn - 0.2 * p[2] * surge,
        -surge * turn - 0.9 * p[2] * sway,
        p[1] * u[1] - 0.5 * turn,
    ]
    return [surge * cos - sway * sin, surge * sin + sway * cos, turn, *forces]


def lifting_arm(x, u, p, lib):
    """Two links of 1 m that hang under gravity, with masses at their ends."""
    upper, lower, cos, sin = 2 * p[0], p[1], lib.cos(x[1]), lib.sin(x[1])
    a, b, c = upper + 2 * lower * (1 + cos), lower * (1 + cos), lower
    weight = lower * G * lib.sin(x[0] + x[1])
    shoulder = u[0] + lower * sin * x[3] * (2 * x[2] + x[3]) - weight - 0.3 * p[2] * x[2]
    shoulder -= (upper + lower) * G * lib.sin(x[0])
    elbow = u[1] - lower * sin * x[2] ** 2 - weight - 0.3 * p[2] * x[3]
    return [
        x[2],
        x[3],
        (c * shoulder - b * elbow) / (a * c - b * b),
        (a * elbow - b * shoulder) / (a * c - b * b),
    ]


def yard(x, half_width):
    posts = [
        post(x[0], x[1], half_width * a, half_width * b, half_width / 6)
        for a, b in ((0.5, 0.05), (-0.4, 0.5))
    ]
    return [*band(x[0], half_width), *band(x[1], half_width), *posts]


# fmt: off
KINDS = {
    "snap chain": Kind(
        lambda x, u, p, lib: [x[1], x[2], x[3], p[0] * u[0]],
        lambda x, lib: band(x[0], 2), (-5,), (5,), (0, 0, 0, 0), (1, 1, 1, 2), 0.02,
    ),
    "pole on a cart": Kind(
        pole_on_cart, lambda x, lib: band(x[0], 0.6) + band(x[1], 0.3),
        (-8,), (8,), (0, 0, 0, 0), (0.3, 0.3, 1.5, 2), 0.01,
    ),
    "ball on a beam": Kind(
        ball_on_beam, lambda x, lib: band(x[0], 0.5) + band(x[1], 0.25),
        (-1.5,), (1.5,), (0, 0, 0, 0), (0.3, 0.2, 1, 2), 0.02,
    ),
    "crane": Kind(
        crane, lambda x, lib: band(x[0] + 4 * lib.sin(x[1]), 5) + band(x[1], 0.25) + band(x[2], 2),
        (-1.5,), (1.5,), (0, 0, 0, 0), (2, 0.2, 2, 0.4), 0.05,
    ),
    "lander": Kind(
        lander, lambda x, lib: band(x[0], 20) + band(x[1] - 30, 28) + band(x[2], 0.5),
        (4, -1), (16, 1), (0, 30, 0, 0, 0, 0), (10, 10, 0.4, 8, 8, 1), 0.05,
    ),
    "boat": Kind(
        boat, lambda x, lib: yard(x, 12),
        (-0.4, -0.5), (0.8, 0.5), (0, 0, 0, 0, 0, 0), (5, 5, 1, 2, 2, 1), 0.1,
    ),
    "two wheels": Kind(
        lambda x, u, p, lib: [
            (p[0] * u[0] + p[1] * u[1]) / 2 * lib.cos(x[2]),
            (p[0] * u[0] + p[1] * u[1]) / 2 * lib.sin(x[2]),
            (p[1] * u[1] - p[0] * u[0]) / (0.4 * p[2]),
        ],
        lambda x, lib: yard(x, 2), (-0.5, -0.5), (1, 1), (0, 0, 0), (1, 1, 1), 0.05,
    ),
    "truck": Kind(
        lambda x, u, p, lib: [
            x[3] * lib.cos(x[2]), x[3] * lib.sin(x[2]),
            x[3] * x[4] / (3 * p[0]), p[1] * u[0], p[2] * u[1],
        ],
        lambda x, lib: yard(x, 30) + band(x[4], 0.6) + band(x[3] - 3, 7),
        (-3, -0.5), (1.5, 0.5), (0, 0, 0, 0, 0), (10, 10, 1, 5, 0.5), 0.05,
    ),
    "glider": Kind(  # it banks to turn, and cannot stop
        lambda x, u, p, lib: [
            15 * p[0] ** 0.5 * lib.cos(x[2]), 15 * p[0] ** 0.5 * lib.sin(x[2]),
            G * p[1] * lib.tan(x[3]) / 15, p[2] * u[0],
        ],
        lambda x, lib: [post(*x[:2], 90, 60, 25), -post(*x[:2], 0, 0, 200), *band(x[3], 0.7)],
        (-0.8,), (0.8,), (-40, 0, 0, 0), (50, 50, 1, 0.5), 0.1,
    ),
    "lifting arm": Kind(
        lifting_arm,
        lambda x, lib: [
            1 - (lib.sin(x[0]) + lib.sin(x[0] + x[1])) / 1.2,
            *band(x[0], 1), *band(x[1], 1.5), *band(x[2], 3),
        ],
        (-25, -10), (25, 10), (0, 0, 0, 0), (1, 1, 3, 3), 0.01,
    ),
    "satellite": Kind(  # the wheel that turns it must not spin too fast
        lambda x, u, p, lib: [x[1], p[0] * u[0] / 10, -p[1] * u[0] / 0.02],
        lambda x, lib: band(x[0], 0.5) + band(x[2], 30),
        (-0.05,), (0.05,), (0, 0, 0), (0.3, 0.05, 30), 0.5,
    ),
    "springy joint": Kind(
        lambda x, u, p, lib: [
            x[2], x[3], 40 * p[0] * (x[1] - x[0]) - 4 * p[1] * lib.sin(x[0]),
            p[2] * u[0] - 80 * p[0] * (x[1] - x[0]) - 0.5 * x[3],
        ],
        lambda x, lib: band(x[0], 0.8) + band(x[1] - x[0], 0.3),
        (-20,), (20,), (0, 0, 0, 0), (0.5, 0.5, 3, 3), 0.01,
    ),
}
# fmt: on
# Of the states (alternately multiplied and divided), of the time, and of the inputs.
UNITS = [(1.0, 1.0, 1.0), (1000.0, 1000.0, 0.01), (0.02, 1 / 60, 500.0)]


@cache
def model(name, units):
    """The nominal system, the barrier and the action space, in other units."""
    kind, (state_unit, second, input_unit) = KINDS[name], units
    per_state = state_unit ** np.resize([1, 1, -1], len(kind.start))
    u = sympy.symbols(f"command:{len(kind.low)}")

    def rate(x):
        plain = kind.rate(list(x / per_state), [each / input_unit for each in u], [1, 1, 1], sympy)
        return sympy.Matrix(
            [each * unit / second for each, unit in zip(plain, per_state, strict=True)]
        )

    system = ControlAffine(
        lambda x: rate(np.ravel(x)).subs(dict.fromkeys(u, 0)),
        lambda x: rate(np.ravel(x)).jacobian(u),
        len(kind.start),
    )
    barrier = Barrier(lambda x: kind.limits(list(np.ravel(x) / per_state), sympy))
    space = gym.spaces.Box(
        *(input_unit * np.array(side, float) for side in (kind.low, kind.high)), dtype=float
    )
    return system, barrier, space, per_state


@dataclass
class Run:
    """Each step's least true limit, the status, and whether the action was changed."""

    limits: list = field(default_factory=list)
    statuses: list = field(default_factory=list)
    intervened: list = field(default_factory=list)


@dataclass
class Machine:
    """One plant of a kind, and the policy that drives it."""

    name: str
    policy: str = "random"
    parameters: tuple = (1.0, 1.0, 1.0)
    noise: float = 0.0  # of each state's size
    push: float = 0.0  # a slow swell on the inputs, of their half range
    lag: float = 0.0  # steps
    delay: int = 0
    units: tuple = UNITS[0]
    seed: int = 0

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        lag, delay = [(0, 0), (0, 0), (0, 0), (1.5, 0), (0, 1), (2, 1)][rng.integers(6)]
        return cls(
            list(KINDS)[seed % len(KINDS)],
            ["random", "slam", "pump"][rng.integers(3)],
            tuple(rng.uniform(0.85, 1.15, 3).round(3).tolist()),
            [0, 5e-4, 2e-3][rng.integers(3)],
            [0, 0.03, 0.08][rng.integers(3)],
            lag,
            delay,
            UNITS[rng.integers(len(UNITS))],
            seed,
        )

    def certifier(self, **options):
        system, barrier, space, _ = model(self.name, self.units)
        return Certifier(system, [barrier], space, KINDS[self.name].dt * self.units[1], **options)

    def desired(self, step):
        """Random actions; corners of the range, held long; or corners in a rhythm."""
        kind = KINDS[self.name]
        hold = {"random": 12, "slam": kind.steps // 3, "pump": 40}[self.policy]
        rng = np.random.default_rng([self.seed, step // hold])
        share = rng.random(len(kind.low))
        if self.policy == "pump":
            share[0] = step // hold % 2
        return kind.low + np.subtract(kind.high, kind.low) * (
            share if self.policy == "random" else share.round()
        )

    def run(self, certifier, steps=None, watch=None):
        kind, rng = KINDS[self.name], np.random.default_rng(self.seed)
        per_state, input_unit = model(self.name, self.units)[3], self.units[2]
        x, half_range = np.array(kind.start, float), np.subtract(kind.high, kind.low) / 2
        acting, phases = np.zeros(len(kind.low)), rng.uniform(0, 7, len(kind.low))
        pipeline, run = [acting] * self.delay, Run()

        def sense():
            return per_state * (
                x + self.noise * np.multiply(kind.sizes, rng.standard_normal(len(x)))
            )

        def rate(x):
            return np.array(kind.rate(x.tolist(), pushed, self.parameters, math))

        sensed = sense()
        for step in range(steps or kind.steps):
            certificate = certifier.certify(sensed, input_unit * self.desired(step))
            if watch:
                watch(step, x, certificate)
            pipeline.append(certificate.action / input_unit)
            acting = acting + (pipeline.pop(0) - acting) / (1 + self.lag)
            pushed = (acting + self.push * half_range * np.sin(step / 50 + phases)).tolist()
            for _ in range(2):
                halfway = x + kind.dt / 4 * rate(x)
                x = x + kind.dt / 2 * rate(halfway)
            before, sensed = sensed, sense()
            certifier.observe(before, certificate.action, sensed)
            run.limits.append(min(kind.limits(x, math)))
            run.statuses.append(certificate.status)
            run.intervened.append(certificate.intervened)
            if run.limits[-1] < -1:
                break
        return run
