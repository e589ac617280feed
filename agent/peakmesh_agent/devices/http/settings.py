"""`[device]` for the driver `http`."""

from collections.abc import Collection
from typing import Literal, Self
from urllib.parse import urljoin, urlsplit

from pydantic import Field, model_validator

from peakmesh_agent.devices.http.presets import PRESETS
from peakmesh_agent.devices.settings import JsonDevice, JsonSource, WebDevice, check_signal_names


class HttpDevice(WebDevice, JsonDevice):
    """A meter that answers a GET with JSON, or with a bare number."""

    preset: Literal["shelly_pro_3em", "homewizard_p1", "homewizard_p1_v2"] | None = Field(
        None, description="A known meter, for which url need name only the host"
    )
    read: dict[str, JsonSource] = Field(
        default_factory=dict, description="By signal, where the defaults or the preset do not fit"
    )
    username: str = Field("admin", description="For Digest or Basic authentication")
    password_file: str | None = Field(None, description="Holds that user's password")

    @property
    def sources(self) -> dict[str, JsonSource]:
        return (PRESETS[self.preset].read if self.preset else {}) | self.read

    @property
    def full_url(self) -> str:
        if self.preset and urlsplit(self.url).path in ("", "/"):
            return urljoin(self.url, PRESETS[self.preset].path)
        return self.url

    def check_load(self, kind: str, signals: Collection[str], *, controllable: bool) -> None:
        if controllable:
            raise ValueError(
                f"the driver 'http' only reads, and a {kind} load must be commanded: use mqtt, "
                "modbus or home_assistant"
            )
        if not signals:
            raise ValueError(f"a {kind} load reads nothing: remove its device, or make it a meter")
        check_signal_names(self.read, signals)

    @model_validator(mode="after")
    def _has_one_login(self) -> Self:
        if self.password_file and self.token_file:
            raise ValueError("there are two logins: remove password_file or token_file")
        return self
