"""What every driver is: made from its settings, run by an agent, and tried by `peakmesh probe`."""

import asyncio
import os
import ssl
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from peakmesh_agent.config.device import Device, Mqtt
from peakmesh_agent.devices.link import DeviceLink
from peakmesh_protocol.errors import InputError

_MAX_SECRET = 65535  # MQTT's own limit, and ample for any token.

Settings = TypeVar("Settings", bound=Device)


class DeviceError(Exception):
    """A fault of the device or of the way to it, with what to check. It is logged and survived."""

    def __init__(self, text: str, *, retry_s: float = 0) -> None:
        super().__init__(text)
        self.retry_s = retry_s  # Trying again sooner would do harm.


@dataclass(frozen=True, kw_only=True)
class DriverContext:
    """What a driver needs from the rest of its config."""

    config: Path  # Paths in the settings are relative to this file.
    place: str  # Begins an error about the settings.
    zone: tzinfo = UTC  # Of a time that names none.
    mqtt: Mqtt | None = None

    def file(self, key: str, name: str) -> Path:
        """The file that the setting `key` names. Raises InputError."""
        path = self.config.parent / name
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113 (never raises)
            raise InputError(
                f"{self.place}: {key} {path} is missing or unreadable: check the path, which is "
                "relative to the config, and its permissions"
            )
        return path

    def secret(self, key: str, name: str) -> str:
        """The one line in that file. Read it for each connection, so that it can be renewed."""
        path = self.file(key, name)
        with path.open("rb") as file:
            content = file.read(_MAX_SECRET + 1)
        secret = content.decode("utf-8-sig", errors="replace").rstrip("\r\n")
        if not secret or len(content) > _MAX_SECRET or {*secret} & {*"\n\ufffd"}:
            raise InputError(
                f"{self.place}: {key} {path} must hold the {key.removesuffix('_file')} alone, "
                "as one line of UTF-8"
            )
        return secret

    def tls(self, ca_file: str | None) -> ssl.SSLContext:
        """For a client that trusts that file, or else the system's list. Raises InputError."""
        if not ca_file:
            return ssl.create_default_context()
        path = self.file("ca_file", ca_file)
        try:
            context = ssl.create_default_context(cafile=path)
        except ssl.SSLError:
            raise InputError(
                f"{self.place}: ca_file {path} cannot be used: give a certificate in PEM form"
            ) from None
        # From Python 3.13, the default refuses a home-made CA that has no key-usage extension.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return context

    def load_certificate(
        self, tls: ssl.SSLContext, certificate_file: str, key_file: str | None
    ) -> None:
        """The one that we show to the other end. Raises InputError."""
        certificate = self.file("certificate_file", certificate_file)
        key = self.file("key_file", key_file) if key_file else None
        try:
            tls.load_cert_chain(certificate, key, password="")  # Never prompt.
        except ssl.SSLError:
            raise InputError(
                f"{self.place}: certificate_file {certificate} cannot be used: give a certificate "
                "in PEM form, and its own unencrypted key there or in key_file"
            ) from None


@dataclass(kw_only=True)
class Probe:
    """What `peakmesh probe` asks of a driver, and what the driver finds besides readings."""

    may_command: bool = False  # Otherwise nothing on the device may change.
    facts: list[str] = field(default_factory=list)  # What the device is, and what it accepts.
    problems: list[str] = field(default_factory=list)  # Each with what to do about it.
    has_read: asyncio.Event = field(default_factory=asyncio.Event)  # Every signal that is needed.


class Driver(ABC, Generic[Settings]):
    """Speaks one device protocol for one load, and decides nothing.

    The agent makes it on its event loop, where a mistake in the settings is an InputError, and
    awaits `run` for as long as it lives. Readings and commands pass through `link`.
    """

    settings_model: ClassVar[type[Device]]

    def __init__(self, link: DeviceLink, settings: Settings, context: DriverContext) -> None:
        self.link = link
        self.settings = settings
        self.context = context
        try:
            settings.check_load(link.load.kind, link.signals, controllable=link.controllable)
        except ValueError as error:
            raise InputError(f"{context.place}: {error}") from None
        link.set_reachable(False)

    @abstractmethod
    async def run(self) -> None:
        """Until it is cancelled. It outlives any fault of the device, and connects again."""

    async def probe(self, probe: Probe) -> None:
        """In place of `run`, with a link that has no command. It is cancelled if it takes long.

        What is passed to the link's `observe`, `ignore` and `warn` is shown to the operator.
        """
        async with asyncio.TaskGroup() as group:
            running = group.create_task(self.run())
            await probe.has_read.wait()
            running.cancel()


def stop_if_cancelled() -> None:
    """On Python 3.11, a library's `wait_for` can swallow a cancellation."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
