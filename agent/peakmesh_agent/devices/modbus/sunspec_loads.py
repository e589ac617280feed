"""What a meter, an inverter and a battery read from SunSpec models, and how they are commanded.

SunSpec counts the power of an inverter or a battery as positive when it feeds in. Each command
sets the revert timer first, so that it cannot outlive the agent.
"""

from peakmesh_agent.devices.base import DeviceError, Probe
from peakmesh_agent.devices.modbus.sunspec import Block, SunSpecDevice
from peakmesh_agent.devices.modbus.sunspec_models import INVERTERS, METERS
from peakmesh_agent.devices.setpoints import DeviceSetpoint
from peakmesh_agent.devices.settings import PHASE_CURRENTS, PHASE_POWERS

_LIMIT_BOTH_WAYS = 0b11  # StorCtl_Mod
_IN_WATTS = 1  # WSetMod


class SunSpecLoad:
    def __init__(self, device: SunSpecDevice) -> None:
        self.device = device

    async def read(self) -> dict[str, float | None]:
        """By signal. None for one that it should have, and has not."""
        raise NotImplementedError

    async def send(self, setpoint: DeviceSetpoint) -> None:
        raise NotImplementedError

    async def describe_control(self, probe: Probe) -> None:
        raise NotImplementedError

    async def _lacks(self, what: str) -> DeviceError:
        models = ", ".join(str(header.model) for header in await self.device.headers())
        return DeviceError(
            f"{self.device.name} has no {what} among its SunSpec models ({models or 'none'}): "
            "check unit, or give the registers under read and command"
        )


class SunSpecMeter(SunSpecLoad):
    def __init__(self, device: SunSpecDevice, number: int) -> None:
        super().__init__(device)
        self._number = number

    async def read(self) -> dict[str, float | None]:
        block = await self.device.find(METERS, self._number)
        if block is None:
            raise await self._lacks(f"meter number {self._number}")
        optional = {"import_kwh": _kilo(block.value("TotWhImp") or None)}  # 0 is "not counted".
        for phase, power, current in zip("ABC", PHASE_POWERS, PHASE_CURRENTS, strict=True):
            optional[power] = _kilo(block.value(f"Wph{phase}"))
            optional[current] = block.value(f"Aph{phase}")
        given = {signal: value for signal, value in optional.items() if value is not None}
        return {**given, "power_kw": _kilo(block.value("W"))}


class SunSpecInverter(SunSpecLoad):
    """A setpoint is a limit on its output, as a share of its rating."""

    async def read(self) -> dict[str, float | None]:
        block = await self.device.find(INVERTERS)
        if block is None:
            raise await self._lacks("inverter")
        return {"power_kw": _kilo(block.value("W"), sign=-1)}

    async def send(self, setpoint: DeviceSetpoint) -> None:
        block, timer, switch = await self._control()
        if setpoint.power_kw is None:
            if block.model == 704:
                await block.ensure("WMaxLimPctEnaRvrt", 0)
            await block.write(**{switch: 0})
            return
        rating_kw = await self._rating_kw()
        if block.model == 704:
            if setpoint.fallback_kw is not None:
                await block.ensure("WMaxLimPctRvrt", _feed_percent(setpoint.fallback_kw, rating_kw))
            await block.ensure("WMaxLimPctEnaRvrt", int(setpoint.fallback_kw is not None))
        await block.write(**{timer: setpoint.lasts_s})
        await block.write(WMaxLimPct=_feed_percent(setpoint.power_kw, rating_kw))
        await block.write(**{switch: 1})

    async def describe_control(self, probe: Probe) -> None:
        block, timer, _ = await self._control()
        rating_kw = await self._rating_kw()
        probe.facts.append(f"model {block.model} limits its output, of {rating_kw:g} kW at most")
        _check_timer(block, timer, probe)

    async def _control(self) -> tuple[Block, str, str]:
        """With the names of its revert timer and of its switch."""
        for model, timer, switch in [
            (704, "WMaxLimPctRvrtTms", "WMaxLimPctEna"),
            (123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena"),
        ]:
            block = await self.device.find([model])
            if block and block.can_write("WMaxLimPct"):
                return block, timer, switch
        raise await self._lacks("power limit, 123 or 704,")

    async def _rating_kw(self) -> float:
        places = (702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg")
        rating_w = await self.device.first_value(*places)
        if not rating_w:
            raise await self._lacks("rating, in 120, 121 or 702,")
        return rating_w / 1000


class SunSpecBattery(SunSpecLoad):
    def __init__(self, device: SunSpecDevice, capacity_kwh: float) -> None:
        super().__init__(device)
        self._capacity_kwh = capacity_kwh
        self._allowed_grid_charging = False  # By us, so it is ours to take back.

    async def read(self) -> dict[str, float | None]:
        """An inverter's own power is not the battery's: it may include solar panels."""
        percent = await self.device.first_value((713, "SoC"), (124, "ChaState"), (802, "SoC"))
        stored_kwh = None if percent is None else percent / 100 * self._capacity_kwh
        power_kw = _kilo(await self.device.first_value((802, "W")), sign=-1)
        return {"stored_kwh": stored_kwh} | ({} if power_kw is None else {"power_kw": power_kw})

    async def send(self, setpoint: DeviceSetpoint) -> None:
        block = await self._control()
        if block.model == 704:
            await self._send_watts(block, setpoint)
        else:
            await self._send_rates(block, setpoint)

    async def describe_control(self, probe: Probe) -> None:
        block = await self._control()
        if block.model == 704:
            probe.facts.append("model 704 takes a setpoint in W, and a fallback")
        else:
            probe.facts.append(f"model 124 takes shares of {_kilo(block.value('WChaMax')):g} kW")
        _check_timer(block, "WSetRvrtTms" if block.model == 704 else "InOutWRte_RvrtTms", probe)

    async def _control(self) -> Block:
        block = await self.device.find([704])
        if block and block.can_write("WSet"):
            return block
        block = await self.device.find([124])
        if block and block.value("WChaMax"):
            return block
        raise await self._lacks("storage control, 124 with its WChaMax or 704,")

    async def _send_watts(self, block: Block, setpoint: DeviceSetpoint) -> None:
        if setpoint.power_kw is None:
            await block.ensure("WSetEnaRvrt", 0)
            await block.write(WSetEna=0)
            return
        if setpoint.fallback_kw is not None:
            await block.ensure("WSetRvrt", -1000 * setpoint.fallback_kw)
        await block.ensure("WSetEnaRvrt", int(setpoint.fallback_kw is not None))
        await block.ensure("WSetMod", _IN_WATTS)
        await block.write(WSetRvrtTms=setpoint.lasts_s)
        await block.write(WSet=-1000 * setpoint.power_kw)
        await block.write(WSetEna=1)

    async def _send_rates(self, block: Block, setpoint: DeviceSetpoint) -> None:
        """Its rates are only limits. Two that meet leave it one power to choose."""
        if setpoint.power_kw is None:
            await block.write(StorCtl_Mod=0)
            if self._allowed_grid_charging:
                await block.write(ChaGriSet=0)
                self._allowed_grid_charging = False
            return
        rating_w = block.value("WChaMax")
        assert rating_w is not None
        percent = min(max(1000 * setpoint.power_kw / rating_w, -1), 1) * 100
        await block.write(InOutWRte_RvrtTms=setpoint.lasts_s)
        if percent > 0 and block.value("ChaGriSet") == 0:
            await block.write(ChaGriSet=1)
            self._allowed_grid_charging = True
        await block.write(OutWRte=-percent, InWRte=percent)
        await block.write(StorCtl_Mod=_LIMIT_BOTH_WAYS)


def _feed_percent(power_kw: float, rating_kw: float) -> float:
    return 100 * min(max(-power_kw / rating_kw, 0), 1)


def _kilo(value: float | None, sign: int = 1) -> float | None:
    return None if value is None else sign * value / 1000


def _check_timer(block: Block, timer: str, probe: Probe) -> None:
    if block.value(timer) is None:
        probe.problems.append(
            f"it shows no revert timer ({timer}), so a command may outlive its agent: ask its "
            "maker for firmware that has one"
        )
    else:
        probe.facts.append("it has a revert timer, which each command sets")
