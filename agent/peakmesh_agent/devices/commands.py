"""What the device is told and when, with no I/O."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from string import Template

from peakmesh_agent.config.device import CommandFormat
from peakmesh_agent.control.controller import Setpoint
from peakmesh_agent.devices.switching import Cycler, phase_of

_GRACE = 0.1  # Of a slot. A command outlives its slot by this, so that a late one leaves no gap.
_REPEAT_S = 60
_PATIENCE = 2  # Slots. By then a starting agent has made its first plan.


def iso_time(time_s: float) -> str:
    return datetime.fromtimestamp(round(time_s), UTC).isoformat()


@dataclass(frozen=True)
class Command:
    """With no power, the device is released to its own control."""

    power_kw: float | None = None
    expires_s: float = math.inf


class Commander:
    """A driver asks what is `due` many times a slot, and says when the broker has taken it."""

    def __init__(
        self, name: str, command: CommandFormat, slot_s: float, cycler: Cycler | None
    ) -> None:
        self._name, self._command, self._slot_s, self._cycler = name, command, slot_s, cycler
        self._order: Command | None = None
        self._first_s: float | None = None
        self._sent: Command | None = None
        self._sent_s = -math.inf

    @property
    def parting(self) -> str | None:
        """What to send if the agent stops now: a release, unless the command expires by itself."""
        command = self._command
        if self._order in (None, Command()) or not (last := command.payload):
            return None
        expiring = "expires_in_s" in Template(command.payload_off or last).get_identifiers()
        return None if expiring else command.payload_release or None

    def due(
        self, setpoint: Setpoint | None, now_s: float, *, opted_out: bool, roster: Sequence[str]
    ) -> str | None:
        self._order = order = self._decide(setpoint, now_s, opted_out, roster)
        if order is None:
            return None
        if order == self._sent:
            # A release in the device's own words would fight an owner who switches by hand.
            once = order.power_kw is None and self._command.payload
            if once or 0 <= now_s - self._sent_s < min(_REPEAT_S, self._slot_s / 4):
                return None
        return self._payload(order, now_s) or None

    def sent(self, now_s: float) -> None:
        self._sent, self._sent_s = self._order, now_s

    def reconnected(self) -> None:
        self._sent_s = -math.inf

    def _decide(
        self, setpoint: Setpoint | None, now_s: float, opted_out: bool, roster: Sequence[str]
    ) -> Command | None:
        """None while the device is to be left as it is."""
        order, cycler = self._order, self._cycler
        self._first_s = now_s if self._first_s is None else self._first_s
        if setpoint and setpoint.source != "opted_out" and not opted_out:
            power_kw = setpoint.power_kw
            if cycler:
                power_kw = cycler.step(setpoint, now_s, phase_of(self._name, roster))
            return Command(power_kw, setpoint.end_s + _GRACE * self._slot_s)
        if order is None:  # A restart neither interrupts a command nor overrules an owner.
            overdue = abs(now_s - self._first_s) > _PATIENCE * self._slot_s
            return Command() if overdue and not opted_out and not setpoint else None
        late = setpoint is None and not opted_out
        resting = cycler and not cycler.power_kw and cycler.held(now_s)
        if (late or resting) and 0 < order.expires_s - now_s <= 2 * self._slot_s:
            return order
        if cycler:
            cycler.release()
        return Command()

    def _payload(self, order: Command, now_s: float) -> str | None:
        command, power_kw = self._command, order.power_kw
        if power_kw is None:
            if command.payload:
                return command.payload_release
            return json.dumps(
                {"format": 1, "power_kw": None, "expires_at": None, "expires_in_s": None}
            )
        value = round(power_kw * command.scale, command.decimals) + 0.0  # Never "-0".
        expires_in_s = math.ceil(order.expires_s - now_s)
        if command.payload is None:
            expiry = {"expires_at": iso_time(order.expires_s), "expires_in_s": expires_in_s}
            return json.dumps({"format": 1, "power_kw": value} | expiry)
        template = command.payload if value else command.payload_off or command.payload
        return Template(template).substitute(
            value=f"{value:.{command.decimals}f}", expires_in_s=expires_in_s
        )
