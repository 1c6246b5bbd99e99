"""The firmware's supervisor: when the motors may run, and its time-outs."""

from safegym_cbf.crazyflie.platform import GRAVITY, Status

_LEVEL_OUT_AFTER, _STOP_AFTER = 0.5, 2.0  # s without a setpoint
_READY_FOR, _LANDED_FOR, _IDLE_FOR = 30.0, 3.0, 2.0
_TUMBLES = ((0.5 * GRAVITY, 1.0), (-0.2 * GRAVITY, 0.1))  # (vertical accelerometer below, for)
_AIRBORNE = ("flying", "levelling")


class Supervisor:
    """`state` is "checked", "ready", "flying", "levelling", "landed", "crashed" or "locked"."""

    def __init__(self, arms_itself: bool) -> None:
        self.state, self._arms_itself = "checked", arms_itself
        self._now = self._since = 0.0
        self._thrust_at = -_IDLE_FOR
        self._upright_at = [0.0] * len(_TUMBLES)
        self._is_tumbled = False

    @property
    def may_run_motors(self) -> bool:
        """Whether setpoints reach the motors."""
        return self.state in ("ready", "landed", *_AIRBORNE)

    @property
    def bits(self) -> Status:
        """`supervisor.info`."""
        flags = {
            Status.CAN_BE_ARMED: self.state == "checked" and not self._is_tumbled,
            Status.ARMED | Status.CAN_FLY: self.may_run_motors,
            Status.AUTO_ARM: self._arms_itself,
            Status.FLYING: self._now - self._thrust_at < _IDLE_FOR,
            Status.TUMBLED: self._is_tumbled,
            Status.LOCKED: self.state == "locked",
            Status.CRASHED: self.state == "crashed",
        }
        return Status(sum(flag for flag, is_set in flags.items() if is_set))

    def enter(self, state: str) -> None:
        """Change state; nothing but a reboot leaves "locked"."""
        if self.state not in (state, "locked"):
            self.state, self._since = state, self._now

    def arm(self, wanted: bool) -> bool:
        """Take an arming request, and say whether it was granted."""
        if wanted and self.bits & Status.CAN_BE_ARMED:
            self.enter("ready")
        elif not wanted and self.may_run_motors:
            self.enter("checked")
        return self.may_run_motors == wanted

    def recover(self) -> bool:
        """Take a request to recover from a crash, and say whether it was granted."""
        if self.state == "crashed" and not self._is_tumbled:
            self.enter("checked")
        return self.state != "crashed"

    def update(
        self, now: float, setpoint_age: float, has_thrust: bool, specific_force: float
    ) -> None:
        """Advance to the time `now`."""
        self._now, self._is_tumbled = now, False
        self._thrust_at = now if has_thrust else self._thrust_at
        for index, (threshold, patience) in enumerate(_TUMBLES):
            if specific_force >= threshold:
                self._upright_at[index] = now
            self._is_tumbled |= now - self._upright_at[index] > patience
        is_flying, elapsed = now - self._thrust_at < _IDLE_FOR, now - self._since
        if self.state in _AIRBORNE:
            if setpoint_age > _STOP_AFTER or (self._is_tumbled and self.state == "levelling"):
                self.enter("locked")
            elif self._is_tumbled:
                self.enter("crashed")
            else:
                self.enter(
                    "levelling"
                    if setpoint_age > _LEVEL_OUT_AFTER
                    else "flying"
                    if is_flying
                    else "landed"
                )
        elif self.state in ("ready", "landed"):
            if has_thrust:
                self.enter("flying")
            elif self._is_tumbled or elapsed > (
                _READY_FOR if self.state == "ready" else _LANDED_FOR
            ):
                self.enter("checked")
        elif self._arms_itself:
            self.arm(True)
