"""`[device]` for the driver `home_assistant`."""

import re
from collections.abc import Collection
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from peakmesh_agent.config.device import OnExpiry
from peakmesh_agent.devices.settings import (
    Conversion,
    WebDevice,
    check_signal_names,
    check_template,
    mentions,
)
from peakmesh_protocol.types import Strict


def _check_id(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9_]{1,100}\.[a-z0-9_]{1,255}", text):
        raise ValueError(
            f"{text!r:.80} is no id: give a domain and a name in lower case, with a dot between "
            "them, as Home Assistant's developer tools show it"
        )
    return text


Id = Annotated[str, AfterValidator(_check_id)]


class EntitySource(Conversion):
    """The entity that has one signal. Without `scale`, its own unit is converted."""

    entity: Id = Field(description='Such as "sensor.lounge_temperature"')
    attribute: str | None = Field(None, description="Read this in place of its state")


class ServiceCall(Strict):
    """What Home Assistant also calls an action."""

    service: Id = Field(description='Such as "number.set_value"')
    entity: Id | None = Field(None, description="Its target")
    data: dict[str, str | bool | int | float] = Field(
        default_factory=dict,
        description="In text, $value, $fallback and $expires_in_s are filled in",
    )

    def mentions(self, placeholder: str) -> bool:
        texts = [value for value in self.data.values() if isinstance(value, str)]
        return any(mentions(text, placeholder) for text in texts)

    @model_validator(mode="after")
    def _has_known_placeholders(self) -> Self:
        for value in self.data.values():
            if isinstance(value, str):
                check_template(value)
        return self


class ServiceCommand(Strict):
    """The calls that make up each command, in order."""

    set: list[ServiceCall] = Field(min_length=1, max_length=10, description="For a power")
    off: list[ServiceCall] = Field(
        default_factory=list, max_length=10, description="In place of set, for no power"
    )
    release: list[ServiceCall] = Field(
        max_length=10, description="Hands the device back to its own control; [] for nothing"
    )
    scale: float = Field(
        1, ge=-1e9, le=1e9, description="$value per kW: 1000 for W, 4.348 for A at 230 V"
    )
    decimals: int = Field(1, ge=0, le=6, description="Of $value")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not (self.off or _any_mentions(self.set, "value")):
            raise ValueError("set has no $value: add it to a call's data, or add off")
        if any(_any_mentions(self.release, key) for key in ("value", "fallback", "expires_in_s")):
            raise ValueError("release has a $, but no power to fill in: give plain values")
        return self


class HomeAssistantDevice(WebDevice):
    """A load whose readings are entities, and whose commands are service calls."""

    token_file: str = Field(description="Holds a long-lived access token")
    read: dict[str, EntitySource] = Field(default_factory=dict, description="By signal")
    command: ServiceCommand | None = Field(None, description="How a setpoint is sent")

    @property
    def on_expiry(self) -> OnExpiry:
        """Only a script in Home Assistant that is given the expiry can end a command."""
        command = self.command
        if command is None:
            return "holds"
        both = (command.set, command.off or command.set)
        if not all(_any_mentions(calls, "expires_in_s") for calls in both):
            return "off" if self.relay and _any_mentions(command.set, "expires_in_s") else "holds"
        told = all(_any_mentions(calls, "fallback") for calls in both)
        return "fallback" if told else "own_control"

    @property
    def can_let_go(self) -> bool:
        return bool(self.command and self.command.release)

    def check_load(self, kind: str, signals: Collection[str], *, controllable: bool) -> None:
        check_signal_names(self.read, signals)
        if controllable and not self.command:
            raise ValueError(
                f"command is missing: give the services that set a {kind} load's power"
            )
        if self.command and not controllable:
            raise ValueError(f"a {kind} load takes no commands: remove command")
        if not controllable and "power_kw" not in self.read:
            raise ValueError("there is nothing to read: make it a meter, with read.power_kw.entity")

    @model_validator(mode="after")
    def _switchable(self) -> Self:
        if self.command and not (self.relay or _any_mentions(self.command.set, "value")):
            raise ValueError("command.set has no $value: add it, or set relay = true")
        return self


def _any_mentions(calls: list[ServiceCall], placeholder: str) -> bool:
    return any(call.mentions(placeholder) for call in calls)
