"""The keys that several drivers have in common."""

from collections.abc import Collection, Mapping
from string import Template
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from peakmesh_agent.config.device import Device
from peakmesh_agent.config.tables import suggest
from peakmesh_protocol.types import Strict

PLACEHOLDERS = ("value", "fallback", "expires_in_s")
PHASE_POWERS = ("power_l1_kw", "power_l2_kw", "power_l3_kw")
PHASE_CURRENTS = ("current_l1_a", "current_l2_a", "current_l3_a")


def check_template(text: str) -> str:
    template = Template(text)
    if not template.is_valid() or {*template.get_identifiers()} - {*PLACEHOLDERS}:
        raise ValueError(
            f"{text!r:.80} has an unknown $: use $value, $fallback, $expires_in_s, or $$ for $"
        )
    return text


def mentions(template: str, placeholder: str) -> bool:
    return placeholder in Template(template).get_identifiers()


def check_signal_names(named: Collection[str], signals: Collection[str]) -> None:
    for unknown in sorted({*named} - {*signals}):
        fix = suggest(unknown, signals, "signals") if signals else "it reads nothing, so remove it"
        raise ValueError(f"read: this load has no signal {unknown!r:.60}: {fix}")


def _check_url(url: str) -> str:
    """The errors do not repeat it, as it may hold a secret."""
    try:
        parts = urlsplit(url)
        whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        (parts.hostname or "").encode("idna")
    except ValueError:
        whole = False
    if not whole or not url.isprintable() or " " in url:
        raise ValueError('is no address: give one such as "http://192.168.1.20"')
    if "@" in parts.netloc:
        raise ValueError("has a login in it: remove that, and keep the secret in a file")
    return url


Url = Annotated[str, Field(max_length=2000), AfterValidator(_check_url)]


class Conversion(Strict):
    """A signal's value is the device's number × scale + offset."""

    scale: float = Field(1, description="0.001 for a device that reports W or Wh")
    offset: float = Field(0, description="Added after scaling")
    on: list[str] = Field(default_factory=list, description="The words or codes that mean 1")
    off: list[str] = Field(default_factory=list, description="The words or codes that mean 0")

    @model_validator(mode="after")
    def _can_vary(self) -> Self:
        if not self.scale:
            raise ValueError("scale is 0: give what one of the device's units is in ours")
        if bool(self.on) != bool(self.off):
            raise ValueError('give both on and off, as in on = ["B", "C"] and off = ["A"]')
        return self


class JsonSource(Conversion):
    """Where in a message one signal is found."""

    path: str | list[str] | None = Field(
        None, description='Into JSON, as "ENERGY.Power"; by default the signal, or a bare value'
    )

    def believes(self, doubt: str) -> bool:
        """Whether to take a reading that would be ignored for this reason."""
        return False


class JsonDevice(Device):
    """A device that reports in JSON, or in bare values."""

    time_path: str | list[str] = Field(
        "time", description="Where JSON says when it was measured: Unix seconds or ISO 8601"
    )

    @property
    def sources(self) -> Mapping[str, JsonSource]:
        """Of the signals that the defaults do not fit."""
        return {}


class PolledDevice(Device):
    """A device that reports only when it is asked."""

    poll_s: float = Field(1, ge=0.05, le=3600, description="How often it is read")
    timeout_s: float = Field(2, ge=0.05, le=60, description="How long it may take to answer")

    @property
    def reports_every_s(self) -> float | None:
        return max(self.poll_s, self.report_s or 0)

    @property
    def can_let_go(self) -> bool:
        """Whether a command can be taken back, or ends by itself."""
        return True


class WebDevice(PolledDevice):
    """A device, or a hub, that is asked over HTTP."""

    url: Url = Field(description="Its address")
    token_file: str | None = Field(None, description="Holds a bearer token")
    ca_file: str | None = Field(None, description="Whom to trust, in place of the system's list")
    check_hostname: bool = Field(True, description="False if its certificate has another name")

    @property
    def dials(self) -> str | None:
        return urlsplit(self.url).hostname

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if self.ca_file and urlsplit(self.url).scheme != "https":
            raise ValueError("ca_file needs TLS: begin url with https://")
        if not (self.check_hostname or self.ca_file):
            raise ValueError(
                "check_hostname = false would trust any site: add the device's ca_file"
            )
        return self
