"""What connects a live agent to its device: `[mqtt]`, and the keys that every `[device]` has."""

import re
from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from peakmesh_protocol.types import Strict

# What a device does when commands stop coming: it draws the fallback that it was told, switches
# off, goes back to its own control, or keeps to the last command.
OnExpiry = Literal["fallback", "off", "own_control", "holds"]


def _check_topic(topic: str) -> str:
    if not 0 < len(topic) <= 500 or not topic.isprintable() or {*topic} & {*"+#"}:
        raise ValueError(
            f"{topic!r:.80} is no topic: give 1 to 500 printable characters, without + or #"
        )
    return topic


def _check_host(host: str) -> str:
    if not re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?|[\da-fA-F.]*(:[\da-fA-F.]*){2,}", host):
        raise ValueError(
            f"{host.rpartition('@')[2]!r:.80} is no host: give a name or an IP address alone, "
            "and set port and tls beside it"
        )
    return host


Topic = Annotated[str, AfterValidator(_check_topic)]
Host = Annotated[str, AfterValidator(_check_host)]


class Mqtt(Strict):
    """The broker. Paths are relative to the agent's config."""

    host: Host = Field("localhost", description="The broker's name or IP address")
    port: int = Field(1883, ge=1, le=65535, description="With TLS it is usually 8883")
    tls: bool = Field(False, description="Encrypt, and check the broker's certificate and name")
    ca_file: str | None = Field(None, description="Whom to trust, in place of the system's list")
    certificate_file: str | None = Field(None, description="The agent's certificate, as PEM")
    key_file: str | None = Field(None, description="Its key, unless certificate_file holds that")
    username: str | None = Field(None, description="By default $PEAKMESH_MQTT_USERNAME")
    password_file: str | None = Field(
        None, description="Holds the password; without it, $PEAKMESH_MQTT_PASSWORD is used"
    )
    prefix: Topic = Field("peakmesh", description="Starts the agents' topics; one per fleet")
    discovery: bool = Field(True, description="Announce each agent to Home Assistant")
    discovery_prefix: Topic = Field("homeassistant", description="Where Home Assistant listens")

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.ca_file or self.certificate_file) and not self.tls:
            raise ValueError("ca_file and certificate_file need TLS: add tls = true")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs its certificate: add certificate_file")
        return self


class Device(Strict):
    """How a load's power can be switched. Each driver adds its own keys in a subclass.

    A key that ends in `_file` names a secret, which `provision` copies to the load's folder.
    """

    driver: str = Field("mqtt", description="The protocol that the device speaks")
    max_age_s: float = Field(900, gt=0, description="A reading that is older is stale")
    relay: bool = Field(False, description="It is either off or at the load's full power")
    min_power_kw: float = Field(0, ge=0, description="It is either off or at least at this power")
    min_run_s: float = Field(300, ge=0, le=86400, description="For a relay or a minimum power")
    min_rest_s: float = Field(300, ge=0, le=86400, description="For a relay or a minimum power")
    report_s: float | None = Field(
        None, gt=0, description="For a meter: how often it reports, so that `check` can judge it"
    )

    @property
    def on_expiry(self) -> OnExpiry:
        return "fallback"

    @property
    def reports_every_s(self) -> float | None:
        """None if nobody knows."""
        return self.report_s

    @property
    def dials(self) -> str | None:
        """The host that the agent connects to, if it is the device's own."""
        return None

    @property
    def listens_at(self) -> str | None:
        """HOST:PORT, if it is the device that dials the agent."""
        return None

    @property
    def identity(self) -> str | None:
        """What no two loads on one host may have in common, in words for an error."""
        return None

    def least_kw(self, kw_per_amp: float) -> float:
        """The least power at which it runs; 0 if any will do."""
        return self.min_power_kw

    def check_load(self, kind: str, signals: Collection[str], *, controllable: bool) -> None:
        """Raises ValueError, with the fix, if these settings cannot serve such a load."""

    @model_validator(mode="after")
    def _switches_one_way(self) -> Self:
        if self.relay and self.min_power_kw:
            raise ValueError("a relay runs at the load's full power: remove min_power_kw or relay")
        return self
