"""`[device]` for the driver `modbus`."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from peakmesh_agent.config.device import Host, OnExpiry
from peakmesh_agent.devices.modbus.registers import NumberType, size_of
from peakmesh_agent.devices.settings import (
    PHASE_CURRENTS,
    PHASE_POWERS,
    Conversion,
    PolledDevice,
    check_signal_names,
)
from peakmesh_protocol.types import Strict

Address = Annotated[int, Field(ge=0, le=65535)]


class Register(Strict):
    address: Address = Field(description="Counted from 0, as it is sent")
    type: NumberType = Field("uint16", description="How the number is stored")
    low_word_first: bool = Field(False, description="For a number in several registers")

    @property
    def span(self) -> range:
        return range(self.address, self.address + size_of(self.type))

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.span.stop > 65536:
            raise ValueError(f"a {self.type} at {self.address} passes 65535: check address")
        return self


class RegisterSource(Register, Conversion):
    """The register that has one signal."""

    table: Literal["holding", "input"] = Field("holding", description="Function 3, or 4")


class RegisterCommand(Register):
    """The holding register that takes a setpoint."""

    scale: float = Field(
        1, ge=-1e9, le=1e9, description="Its units per kW: 1000 for W, 4.348 for A at 230 V"
    )
    release: float | None = Field(None, description="The number that gives it a free hand")
    timeout: Register | None = Field(None, description="Takes the seconds that a setpoint lasts")
    fallback: Register | None = Field(None, description="Takes what applies then, scaled alike")
    function: Literal[6, 16] = Field(16, description="6 if it writes only single registers")

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.release is None and (self.fallback or not self.timeout):
            raise ValueError(
                "release is missing: give the number that the device should get when the agent "
                "lets go of it, such as its highest current"
            )
        if self.fallback and not self.timeout:
            raise ValueError("a fallback applies after a timeout: add timeout.address")
        return self


def _eastron(address: int, scale: float = 1) -> RegisterSource:
    return RegisterSource(address=address, type="float32", table="input", scale=scale)


_SDM630 = {
    **{signal: _eastron(6 + 2 * at) for at, signal in enumerate(PHASE_CURRENTS)},
    **{signal: _eastron(12 + 2 * at, 0.001) for at, signal in enumerate(PHASE_POWERS)},
    "power_kw": _eastron(52, 0.001),
    "import_kwh": _eastron(72),
}


class ModbusDevice(PolledDevice):
    """A device on Modbus TCP, by a preset, a map of its registers, or both."""

    host: Host = Field(description="Its name or IP address")
    port: int = Field(502, ge=1, le=65535, description="Its TCP port")
    unit: int = Field(1, ge=0, le=255, description="Its unit, or slave, id")
    framing: Literal["tcp", "rtu"] = Field("tcp", description="rtu for a transparent gateway")
    preset: Literal["sunspec", "sdm630"] | None = Field(None, description="A known layout")
    meter_number: int = Field(1, ge=1, le=10, description="Which of a SunSpec device's meters")
    reversed: bool = Field(False, description="The preset's powers have the opposite sign")
    read: dict[str, RegisterSource] = Field(
        default_factory=dict, description="By signal, beside or in place of the preset's"
    )
    command: RegisterCommand | None = Field(None, description="In place of the preset's")

    @property
    def dials(self) -> str:
        return self.host

    @property
    def preset_registers(self) -> dict[str, RegisterSource]:
        return _SDM630 if self.preset == "sdm630" else {}

    @property
    def on_expiry(self) -> OnExpiry:
        if self.command is None:
            return "own_control"
        if self.command.timeout is None:
            return "holds"
        return "fallback" if self.command.fallback else "own_control"

    def check_load(self, kind: str, signals: Collection[str], *, controllable: bool) -> None:
        check_signal_names(self.read, signals)
        kinds = {"sunspec": ["meter", "solar", "battery"], "sdm630": ["meter"]}
        if self.preset and kind not in kinds[self.preset]:
            raise ValueError(
                f"the preset {self.preset!r} is for {', '.join(kinds[self.preset])}, and this is a "
                f"{kind} load: give its registers under read and command instead"
            )
        if self.command and not controllable:
            raise ValueError(f"a {kind} load takes no commands: remove command")
        if controllable and not (self.command or self.preset):
            raise ValueError('command is missing: give its register, or preset = "sunspec"')
        if not (controllable or self.preset or "power_kw" in self.read):
            raise ValueError("there is nothing to read: add preset, or read.power_kw.address")
