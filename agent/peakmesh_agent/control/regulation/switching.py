"""A slot's energy as on-time, for a device that cannot run at just any power."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from zlib import crc32

from peakmesh_agent.config.device import Device
from peakmesh_agent.control.slot_plan import Setpoint
from peakmesh_agent.control.state import EstimatorState, Stretch
from peakmesh_agent.loads.base import Load, Model
from peakmesh_agent.loads.switchable import Switchable
from peakmesh_protocol.errors import InputError

_GOLDEN = (math.sqrt(5) - 1) / 2
_NOTHING = 0.005  # Of the running power. Nearer than this to off or to on is a solver's noise.


def phase_of(name: str, roster: Sequence[str]) -> float:
    """Steps of the golden ratio spread any run of names evenly, whatever the fleet's size."""
    place = sorted(roster).index(name) if name in roster else crc32(name.encode())
    return place * _GOLDEN % 1


@dataclass(kw_only=True)
class Cycler:
    """Runs from its own turn in the slot; what will not fit before the end runs at the start.

    So a steady setpoint makes one run a slot, and a fleet's runs are spread around the slot.
    What the minimum run and rest add or withhold is carried into the following slots.
    """

    min_kw: float
    max_kw: float
    min_run_s: float
    min_rest_s: float
    stored: EstimatorState | None = None  # Where plans and a restart find its run or rest.
    power_kw: float = field(default=0, init=False)
    _switched_s: float = field(default=-math.inf, init=False)
    _setpoint: Setpoint | None = field(default=None, init=False)
    _owed_s: float = field(default=0, init=False)  # On-time at min_kw, by the slot's end.
    _counted_s: float = field(default=0, init=False)

    def __post_init__(self) -> None:
        stretch = self.stored.stretch if self.stored else None
        if stretch:
            self.power_kw = self.min_kw if stretch.running else 0
            self._switched_s = stretch.since_s

    def wants_to_run(self, setpoint: Setpoint, now_s: float, phase: float) -> bool:
        """Whether its turn is now. Call it often: lateness is carried over too."""
        if now_s < self._counted_s:  # The clock was set back.
            self._setpoint = None
            self._switched_s = min(self._switched_s, now_s)
        if setpoint != self._setpoint:
            self._enter(setpoint, now_s)
        self._count(now_s)
        return self._wanted(setpoint, now_s, phase)

    def is_owed_a_run(self) -> bool:
        """Whether it has on-time to come in this slot, which it could as well have now."""
        return self._owed_s > (0 if self.power_kw else max(self.min_run_s / 2, 1))

    def run_at(self, power_kw: float, now_s: float) -> None:
        self._count(now_s)
        if bool(power_kw) != bool(self.power_kw):
            self._switched(Stretch(running=bool(power_kw), since_s=now_s))
        self.power_kw = power_kw

    def held(self, now_s: float) -> bool:
        """Whether a minimum run or rest is under way."""
        lasts_s = self.min_run_s if self.power_kw else self.min_rest_s
        return 0 <= now_s - self._switched_s < lasts_s

    def forget_rest(self) -> None:
        """Another car has come, which owes the last one nothing."""
        self._switched(None)

    def release(self) -> None:
        """The device runs itself from now on, so nothing is owed and its state is unknown."""
        self.power_kw = 0
        self._setpoint = None
        self._switched(None)

    def _switched(self, stretch: Stretch | None) -> None:
        self._switched_s = stretch.since_s if stretch else -math.inf
        if self.stored:
            self.stored.stretch = stretch

    def _enter(self, setpoint: Setpoint, now_s: float) -> None:
        if self._setpoint and abs(self._setpoint.end_s - setpoint.start_s) < 1e-3:
            self._count(setpoint.start_s)
            # Beyond this it is no rounding, and the next plan makes up for it from readings.
            most_s = max(self.min_run_s, self.min_rest_s, (setpoint.end_s - setpoint.start_s) / 20)
            self._owed_s = min(max(self._owed_s, -most_s), most_s)
        else:
            self._owed_s, self._counted_s = 0, now_s
        self._owed_s += setpoint.power_kw / self.min_kw * (setpoint.end_s - self._counted_s)
        self._setpoint = setpoint

    def _count(self, now_s: float) -> None:
        self._owed_s -= self.power_kw / self.min_kw * (now_s - self._counted_s)
        self._counted_s = now_s

    def _wanted(self, setpoint: Setpoint, now_s: float, phase: float) -> bool:
        duty, left_s = setpoint.power_kw / self.min_kw, setpoint.end_s - now_s
        if not _NOTHING < duty < 1 - _NOTHING:
            return duty > _NOTHING
        slot_s = setpoint.end_s - setpoint.start_s
        after_turn_s = (1 - phase) * slot_s
        waiting = after_turn_s < left_s and self._owed_s < left_s
        due_s = self._owed_s - after_turn_s if waiting else self._owed_s
        # A run or a rest is rounded to the nearer of nothing and its minimum. One that reaches
        # the border counts with what it would add beyond, if the setpoint stays.
        spill_s = 0 if waiting else duty * slot_s - after_turn_s
        if self.power_kw:
            rest_s = left_s - self._owed_s + (phase * slot_s if spill_s < 0 else 0)
            return due_s > 0 or rest_s < self.min_rest_s / 2
        return due_s > 0 and due_s + max(spill_s, 0) > self.min_run_s / 2


def with_minimums_of(load: Load, device: Device) -> Device:
    """The load's minimum power, run and rest govern its device too. The greater of each holds."""
    if not (isinstance(load, Switchable) and load.power_min_kw):
        return device
    update = {} if device.relay else {"min_power_kw": max(load.power_min_kw, device.min_power_kw)}
    minutes = {"min_run_s": load.min_run_minutes, "min_rest_s": load.min_rest_minutes}
    for key, least_minutes in minutes.items():
        if least_minutes:
            given_s = getattr(device, key) if key in device.model_fields_set else 0
            update[key] = max(60 * least_minutes, given_s)
    return device.model_copy(update=update)


def cycler_for(
    device: Device,
    model: Model,
    max_kw: float,
    kw_per_amp: float,
    place: str,
    stored: EstimatorState | None = None,
) -> Cycler | None:
    min_kw = device.least_kw(kw_per_amp)
    if not (device.relay or min_kw):
        return None
    if (model.program.draw_kw < 0).any():
        raise InputError(
            f"{place}: this load can also give power back, so it cannot be run as on-time: "
            "remove relay and min_power_kw"
        )
    if min_kw > max_kw or not max_kw:
        fix = "check that both are in kW"
        if min_kw > device.min_power_kw:
            fix = "if it has one phase, say which, as in phases = [1]"
        raise InputError(
            f"{place}: the load draws at most {max_kw:g} kW, and cannot be switched at "
            f"{min_kw or max_kw:g} kW: {fix}"
        )
    return Cycler(
        min_kw=min_kw or max_kw,
        max_kw=max_kw,
        min_run_s=device.min_run_s,
        min_rest_s=device.min_rest_s,
        stored=stored,
    )
