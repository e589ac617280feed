"""A command as the text of an MQTT message, and when to send it again. No I/O."""

import json
import math
from string import Template

from peakmesh_agent.control.regulation.bidder import Command
from peakmesh_agent.devices.mqtt.settings import CommandFormat
from peakmesh_agent.devices.settings import mentions
from peakmesh_agent.devices.status import iso_time

_REPEAT_S = 60  # For a device that has restarted.
_RENEW_AT = 0.8  # A command is renewed once this much of its time is left.


class CommandWriter:
    """The driver asks what is `due`, and says when the broker has taken it."""

    def __init__(self, form: CommandFormat, slot_s: float) -> None:
        self.repeat_s = min(_REPEAT_S, slot_s / 4)
        self._form = form
        self._sent: Command | None = None
        self._sent_s = -math.inf

    def due(self, command: Command | None, now_s: float) -> str | None:
        if command is None:
            return None
        payload = self._payload(command, now_s)
        sent = self._sent
        if sent is None or payload != self._payload(sent, now_s, command.expires_s):
            return payload or None
        if command.power_kw is None and self._form.payload:
            return None  # A repeated release would fight an owner who switches by hand.
        renew = sent.expires_s - now_s < _RENEW_AT * (command.expires_s - now_s)
        repeat = not 0 <= now_s - self._sent_s < self.repeat_s
        return payload if renew or repeat else None

    def sent(self, command: Command | None, now_s: float) -> None:
        self._sent = command
        self._sent_s = now_s

    def reconnected(self) -> None:
        self._sent_s = -math.inf

    def parting(self, command: Command | None) -> str | None:
        """What the device must get if the agent stops now; None if the command expires."""
        if command is None or command.power_kw is None or self._form.expires:
            return None
        if command.fallback_kw is None:
            return self._form.payload_release or None
        return self._in_own_words(command.fallback_kw, command.fallback_kw, _REPEAT_S)

    def will(self, command: Command | None) -> str | None:
        """What the broker is to send if the agent vanishes.

        A broker also sends every will when it is itself shut down, so none may switch a device up.
        """
        if command is None or command.power_kw is None or self._form.payload is None:
            return None
        if command.fallback_kw is None:
            is_fully_on = command.power_kw > 0 and not mentions(self._form.payload, "value")
            return self.parting(command) if is_fully_on else None
        return self.parting(command) if abs(command.fallback_kw) <= abs(command.power_kw) else None

    def _payload(
        self, command: Command, now_s: float, expires_s: float | None = None
    ) -> str | None:
        form, power_kw, fallback_kw = self._form, command.power_kw, command.fallback_kw
        if power_kw is None:
            if form.payload:
                return form.payload_release
            return _json(None, None, None, fallback_kw)
        expires_s = expires_s or command.expires_s
        if math.isinf(expires_s):
            return None
        expires_in_s = max(math.ceil(expires_s - now_s), 1)
        if form.payload is None:
            return _json(power_kw, iso_time(expires_s), expires_in_s, fallback_kw)
        return self._in_own_words(power_kw, fallback_kw, expires_in_s)

    def _in_own_words(self, power_kw: float, fallback_kw: float | None, expires_in_s: int) -> str:
        form = self._form
        assert form.payload is not None
        value = self._scaled(power_kw)
        template = form.payload if float(value) else form.payload_off or form.payload
        # With no limit there is no fallback, and the device may as well go on as it is.
        fallback = value if fallback_kw is None else self._scaled(fallback_kw)
        return Template(template).substitute(
            value=value, fallback=fallback, expires_in_s=expires_in_s
        )

    def _scaled(self, power_kw: float) -> str:
        return f"{power_kw * self._form.scale:z.{self._form.decimals}f}"


def _json(
    power_kw: float | None,
    expires_at: str | None,
    expires_in_s: int | None,
    fallback_kw: float | None,
) -> str:
    return json.dumps(
        {
            "format": 1,
            "power_kw": None if power_kw is None else round(power_kw, 3) + 0.0,  # Never "-0".
            "expires_at": expires_at,
            "expires_in_s": expires_in_s,
            "fallback_kw": fallback_kw,
        }
    )
