"""`[load.device]` with `driver = "ocpp"`."""

import ipaddress
from collections.abc import Collection
from typing import Literal, Self
from urllib.parse import quote

from pydantic import Field, field_validator, model_validator

from peakmesh_agent.config.device import Device
from peakmesh_protocol.transport.peers import Address, split_address

MIN_AMPS = 6  # IEC 61851: a car takes this on each phase, or nothing.

Unit = Literal["A", "W"]
Kind = Literal["Absolute", "Relative"]
Purpose = Literal["TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"]


class OcppDevice(Device):
    """A charger that dials its agent over OCPP 1.6J."""

    listen: Address = Field(description="HOST:PORT, which the agents of one process may share")
    id: str = Field(description="The charger's own name, with which it ends the URL that it dials")
    connector: int = Field(1, ge=1, le=1000, description="Of a charger that has several")
    password_file: str | None = Field(None, description="Needed, unless listen is on loopback")
    certificate_file: str | None = Field(None, description="For TLS: the agent's, as PEM")
    key_file: str | None = Field(None, description="Its key, unless certificate_file holds that")
    remote_start: bool = Field(True, description="Start a car that is plugged in, with no card")
    must_expire: bool = Field(
        True, description="Keep to the fallback if the charger is seen not to let profiles expire"
    )
    rate_unit: Unit | None = Field(None, description="By default, what the charger accepts")
    profile_kind: Kind | None = Field(None, description="By default, what the charger accepts")
    purpose: Purpose | None = Field(None, description="Of the profile that expires")
    stack_level: int = Field(0, ge=0, le=10**6, description="Of the profile that lasts")
    min_rest_s: float = Field(60, ge=0, le=86400, description="The shortest pause of a car")

    @property
    def listens_at(self) -> str:
        return self.listen

    @property
    def identity(self) -> str:
        return f"id {self.id!r} and connector {self.connector} at {self.listen}"

    @property
    def url(self) -> str:
        """What the charger dials."""
        return f"{'wss' if self.certificate_file else 'ws'}://{self.listen}/{quote(self.id)}"

    def least_kw(self, kw_per_amp: float) -> float:
        return max(self.min_power_kw, round(MIN_AMPS * kw_per_amp, 6))

    def check_load(self, kind: str, signals: Collection[str], *, controllable: bool) -> None:
        if "plugged" not in signals:
            raise ValueError(f"driver 'ocpp' is for cars, and kind is {kind!r}: make it 'charger'")

    @field_validator("id")
    @classmethod
    def _fits_a_url_and_a_login(cls, name: str) -> str:
        if not 0 < len(name) <= 100 or not name.isprintable() or {*name} & {*"/:"}:
            raise ValueError(
                f"{name!r:.80} is no charger's id: give 1 to 100 characters, without / or :"
            )
        return name

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if not self.password_file and not _is_loopback(split_address(self.listen)[0]):
            raise ValueError(
                f"listen is {self.listen!r}, where anyone on the network could pose as the "
                "charger: add password_file, and set that password in the charger"
            )
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs its certificate: add certificate_file")
        return self


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
