"""`[device]` for the driver `mqtt`."""

from collections.abc import Collection
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from peakmesh_agent.config.device import OnExpiry, Topic
from peakmesh_agent.devices.settings import (
    JsonDevice,
    JsonSource,
    check_signal_names,
    check_template,
    mentions,
)
from peakmesh_protocol.types import Strict

Payload = Annotated[str, Field(min_length=1, max_length=2000), AfterValidator(check_template)]


class SignalSource(JsonSource):
    """Where one signal is found. Its value is the device's number × scale + offset."""

    topic: Topic | None = Field(None, description="By default the device's state_topic")
    trust_retained: bool = Field(
        False, description="Accept a retained value with no time, if it is sent only on change"
    )

    def believes(self, doubt: str) -> bool:
        return doubt == "retained" and self.trust_retained


class CommandFormat(Strict):
    """How a setpoint is sent. Without `payload` it is peakmesh's own JSON."""

    topic: Topic | None = Field(None, description="By default <prefix>/<name>/set")
    payload: Payload | None = Field(
        None, description="Any text, with $value, $fallback and $expires_in_s filled in"
    )
    payload_off: Payload | None = Field(None, description="In place of payload, for no power")
    payload_release: str | None = Field(
        None,
        max_length=2000,
        description='Hands the device back to its own control; "" to send nothing',
    )
    scale: float = Field(
        1, ge=-1e9, le=1e9, description="$value per kW: 1000 for W, 4.348 for A at 230 V"
    )
    decimals: int = Field(3, ge=0, le=6, description="Of $value")

    @property
    def expires(self) -> bool:
        """Whether even a command for no power ends by itself."""
        return self.payload is None or mentions(self.payload_off or self.payload, "expires_in_s")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.payload is None:
            needless = sorted(self.model_fields_set - {"topic", "payload"})
            if needless:
                raise ValueError(f'{needless[0]} needs a payload: add one, such as "$value"')
        elif self.payload_release is None:
            raise ValueError(
                "payload_release is missing: give what the device should get when the agent lets "
                'go of it, such as "ON" for a heater with its own thermostat, or "" for nothing'
            )
        elif not self.payload_off and not mentions(self.payload, "value"):
            raise ValueError('payload has no $value: add it, or add a payload_off such as "OFF"')
        return self


class MqttDevice(JsonDevice):
    """One load's topics, and the form of its messages."""

    state_topic: Topic | None = Field(None, description="By default <prefix>/<name>/state")
    read: dict[str, SignalSource] = Field(
        default_factory=dict, description="By signal, where the defaults do not fit"
    )
    command: CommandFormat = Field(
        default_factory=CommandFormat, description="How a setpoint is sent"
    )

    @property
    def on_expiry(self) -> OnExpiry:
        form = self.command
        if form.payload is None:
            return "fallback"
        if not form.expires:
            return "off" if self.relay and mentions(form.payload, "expires_in_s") else "holds"
        texts = (form.payload, form.payload_off or form.payload)
        told = all(mentions(text, key) for text in texts for key in ("fallback", "expires_in_s"))
        return "fallback" if told else "own_control"

    @property
    def sources(self) -> dict[str, SignalSource]:
        return self.read

    def check_load(self, kind: str, signals: Collection[str], *, controllable: bool) -> None:
        check_signal_names(self.read, signals)

    @model_validator(mode="after")
    def _switchable(self) -> Self:
        payload = self.command.payload
        if payload and not self.relay and not mentions(payload, "value"):
            raise ValueError("command.payload has no $value: add it, or set relay = true")
        return self
