"""Driving the compiled look-ahead."""

import math
from typing import NamedTuple

import numpy as np

from safegym_cbf.barriers.code import ABSENT
from safegym_cbf.compiled import packing
from safegym_cbf.compiled.first_run import Job
from safegym_cbf.safety.engine.base import Engine, Steps
from safegym_cbf.safety.lookahead.backup.planner import allocate_experience, allocate_planner
from safegym_cbf.safety.lookahead.detours.swerves import attach_detours, compiled_detour
from safegym_cbf.safety.lookahead.learn_step import compiled_learn
from safegym_cbf.safety.lookahead.plan_step import compiled_certify
from safegym_cbf.safety.lookahead.plans.grid import FINENESS
from safegym_cbf.safety.lookahead.probe import compiled_probe
from safegym_cbf.safety.lookahead.survey.sampling import Probe, Probed, look
from safegym_cbf.safety.lookahead.survey.scales import FAR_OFF
from safegym_cbf.safety.lookahead.survey.scaling import Hints, keep_reserve, least_h_scales, survey
from safegym_cbf.safety.model_files.calibration import Learned
from safegym_cbf.safety.shared.allowances import SUDDEN_SHARE
from safegym_cbf.safety.shared.batches import BAD_INPUT
from safegym_cbf.safety.shared.certificate import CERTIFIED, STATUS
from safegym_cbf.safety.shared.margin_settings import Margin
from safegym_cbf.safety.shared.quantile import Quantile

_LONGEST_CHECK_PAUSE = 64  # steps between looks at whether the survey still holds; at first fewer
_MUCH_ANOTHER = 0.2  # of the inputs' effect; a plan's reserve covers less


class Caution(NamedTuple):
    """How warily a kind of plant is planned for."""

    sudden_share: float = SUDDEN_SHARE  # of the inputs' strength: the push to be ready for
    pace: float = 0.5  # the share of slack that may go in one reaction time; more would chatter
    fineness: int = FINENESS
    shares_jacobians: bool = False
    patience: float = math.inf


def compile_jobs(with_detours: bool) -> list[Job]:
    """The entry points, the longest to compile first. A detour rolls out as a plan does."""
    planning = [compiled_certify, compiled_detour] if with_detours else [compiled_certify]
    return [planning, [compiled_probe], [compiled_learn]]


class LookaheadEngine(Engine):
    """Certifies by a plan instead of by the one-step constraints."""

    _UNPICKLED = (*Engine._UNPICKLED, "_packed", "_planner", "_detours")
    _caution = Caution()
    looks_ahead = True

    def forget(self, plants: int) -> Learned:
        """As in `Engine`."""
        self._margin = self.memory.method.margin or Margin()
        self._experience = allocate_experience(self.constraints, self._margin.risk, plants)
        self._is_surveyed = self._has_certified = self._has_unmet = self._has_new_model = False
        self._is_unmet = np.zeros(0, bool)  # for each constraint, whether no survey met its kind
        self._sampled = np.zeros((0, self.constraints.system.n_states))
        self._surveyed = np.zeros(0)  # the least scale that a survey found for its kind
        self._calls = self._next_check = 0  # calls since an episode began
        return self._experience.errors.learned()

    def end_episodes(self, plants: np.ndarray) -> None:
        """As in `Engine`. Scales that never gave a plan are found again."""
        self._experience.restart(plants)
        self._is_surveyed &= self._has_certified
        if len(plants) == len(self.memory.workspace.clock):  # in a large batch, some always restart
            self._calls = self._next_check = 0
            self._is_surveyed &= not self._has_new_model

    def _may_detour(self) -> bool:
        """Only a plant with an input to drive and one to steer can be wheeled."""
        settings = self.memory.method.lookahead
        return bool(settings and settings.detours) and self.constraints.system.n_inputs > 1

    def compile_jobs(self) -> list[Job]:
        """As in `Engine`."""
        return compile_jobs(self._may_detour())

    def link(self) -> Steps:
        """As in `Engine`."""
        workspace, settings = self.memory.workspace, self.memory.method.lookahead
        assert settings is not None
        self._planner = allocate_planner(
            self.constraints, workspace, self._experience, settings.iterations
        )
        self._packed = packing.pack(self._planner)
        self._detours = attach_detours(self._planner) if self._may_detour() else None
        return Steps(self._packed, self._plan, self._learn, bool(self.memory.estimators))

    def quantile(self) -> Quantile:
        """As in `Engine`."""
        return self._experience.errors.states

    def take_model(self) -> None:
        """Survey again when the next episode starts, and at once if the model is much another."""
        self._experience.errors.prediction_steps[:] = 0
        self._has_new_model = True
        if (
            self._is_surveyed
            and abs(self.memory.variation - self._surveyed_variation) > _MUCH_ANOTHER
        ):
            self._survey(self._probe(0, float(self.memory.workspace.clock[0])), self._sampled[0])

    def _survey_if_due(self, x: np.ndarray, plants: np.ndarray, t: np.ndarray) -> None:
        """Survey at the first state, and when a kind of barrier turns up or comes from afar."""
        if x.shape[1:] != self._sampled.shape[1:] or not len(x) or not np.isfinite(x).all():
            return  # the compiled step refuses it
        tracks, is_due = self.memory.workspace.tracks, self._calls >= self._next_check
        meets = tracks.is_present[plants][:, tracks.owners[self._is_unmet]].any(axis=1)
        if is_due:
            self._next_check = self._calls + min(self._calls + 1, _LONGEST_CHECK_PAUSE)
        for k in range(len(x)) if is_due or not self._is_surveyed else np.flatnonzero(meets):
            probe = self._probe(int(plants[k]), float(t[min(k, len(t) - 1)]))
            if (
                not self._is_surveyed
                or meets[k]
                or (FAR_OFF * self._h_scales(probe) < self._surveyed).any()
            ):
                self._survey(probe, x[k])
                return

    def _probe(self, plant: int, t: float) -> Probe:
        learned = self.memory.workspace.errors.coefficients.mean[plant]

        def probe(
            states: np.ndarray, actions: np.ndarray, steps: float, parts: int, nominal: bool = False
        ) -> Probed:
            rows = len(states), len(self.constraints.kinds)
            found = Probed(np.array(states, order="C"), np.empty(states.shape), np.empty(rows))
            model = self._packed, plant, np.zeros_like(learned) if nominal else learned
            held = np.array(actions, order="C"), t, steps * self.memory.workspace.dt, parts
            compiled_probe()(*model, found.states, *held, found.rates, found.h)
            return found

        return probe

    def _h_scales(self, probe: Probe) -> np.ndarray:
        """Of each constraint's kind, at the states that the last survey sampled."""
        h = look(probe, self._sampled, self._experience.scales.rest_action).h
        return least_h_scales(h, self.constraints.row_kinds)

    def _survey(self, probe: Probe, x: np.ndarray) -> None:
        scales, authority = self._experience.scales, self.memory.workspace.authority
        self._sampled = self._find_scales(probe, x)
        h_scales = self._h_scales(probe)
        self._surveyed = np.minimum(h_scales, self._surveyed) if self._is_surveyed else h_scales
        self._is_unmet = self._surveyed == ABSENT
        self._has_unmet = bool(self._is_unmet.any())
        authority.fix_strength((scales.high - scales.low) / 2)
        keep_reserve(scales, self._margin.max_disturbance, self._caution.sudden_share)
        for name in Caution._fields[1:]:
            getattr(scales, name)[0] = getattr(self._caution, name)
        self._is_surveyed = True
        self._has_new_model &= self._calls > 0
        self._surveyed_variation = self.memory.variation

    def _can_change(self) -> bool:
        """Whether a barrier may be another than it was at the survey."""
        return self.memory.surroundings.is_used or self.constraints.depends_on_time

    def _setting(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The survey's `bounds`, `relevant`, `kinds` and `dt`."""
        constraints, workspace = self.constraints, self.memory.workspace
        bounds = np.array([workspace.authority.low, workspace.authority.high])
        return bounds, constraints.relevant_states(), constraints.row_kinds, workspace.dt

    def _find_scales(self, probe: Probe, x: np.ndarray) -> np.ndarray:
        hints = Hints(is_implicit=self.constraints.system.is_stiff)
        return survey(self._experience.scales, probe, x, *self._setting(), hints)

    def _plan(
        self,
        packed: np.ndarray,
        first: int,
        stride: int,
        x: np.ndarray,
        desired: np.ndarray,
        t: np.ndarray,
        out: np.ndarray,
    ) -> int:
        is_due = self._calls >= self._next_check and self._can_change()
        if is_due or self._has_unmet or not self._is_surveyed:
            self._survey_if_due(x, first + stride * np.arange(len(x)), t)
        self._calls += 1
        worst = compiled_certify()(packed, first, stride, x.copy(), desired.copy(), t, out)
        if not self._has_certified and worst != BAD_INPUT:
            self._has_certified = bool((out[:, STATUS] == CERTIFIED).any())
        return worst

    def _learn(
        self,
        packed: np.ndarray,
        plants: np.ndarray,
        x: np.ndarray,
        u: np.ndarray,
        x_next: np.ndarray,
        dt: np.ndarray,
    ) -> int:
        if not self._is_surveyed:
            self._survey_if_due(x, plants, self.memory.workspace.clock[plants])
        return compiled_learn()(packed, plants, x.copy(), u.copy(), x_next.copy(), dt)
