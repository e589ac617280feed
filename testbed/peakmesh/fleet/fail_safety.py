"""What could keep a live fleet from holding its limits when something fails."""

from collections.abc import Iterator, Mapping

from peakmesh.fleet.definition import Fleet, Member
from peakmesh_agent.control.regulation.timing import SLOWEST_METER_S
from peakmesh_agent.devices.mqtt.settings import MqttDevice

_ROUNDING_KW = 1e-3
_ON_EXPIRY = {
    "holds": "keeps to its last command when its agent, the broker or the network fails",
    "own_control": "goes back to its own control when commands stop",
}


def fail_safety_doubts(fleet: Fleet, fallbacks_kw: Mapping[str, float]) -> Iterator[str]:
    if not fallbacks_kw:
        return
    for name, member in fleet.members.items():
        device = member.placement.device
        if name in fallbacks_kw and device and device.on_expiry in _ON_EXPIRY:
            fix = "use the device's own timer and fallback, if it has them"
            if isinstance(device, MqttDevice):
                fix += ", with $expires_in_s and $fallback in the payload"
            fate = _ON_EXPIRY[device.on_expiry]
            if device.on_expiry == "own_control" and fallbacks_kw[name] > 0:
                fate += ", so its full power is kept free for it"
            yield f"load {name!r} cannot fail safe: it {fate}: {fix}"
        if member.load.kind == "meter":
            yield from _slow_meter(name, member)
    yield from _overbooked_limits(fleet, fallbacks_kw)


def _slow_meter(name: str, member: Member) -> Iterator[str]:
    device = member.placement.device
    outcome = f"a limit is held only by a meter that reports at least every {SLOWEST_METER_S} s"
    every_s = device.reports_every_s if device else None
    if device and every_s is not None:
        if every_s > SLOWEST_METER_S:
            key = "report_s" if every_s == device.report_s else "poll_s"
            yield (
                f"load {name!r}: {key} is {every_s:g}, and {outcome}: until it does, "
                "the loads get no more than their fallbacks"
            )
    elif isinstance(device, MqttDevice):
        source = device.read.get("power_kw")
        topic = (source and source.topic) or device.state_topic or ""
        if topic.startswith("tele/"):
            yield (
                f"load {name!r}: Tasmota reports on {topic!r} every 300 s by default, and "
                f"{outcome}: set its TelePeriod to 10, and add report_s = 10"
            )


def _overbooked_limits(fleet: Fleet, fallbacks_kw: Mapping[str, float]) -> Iterator[str]:
    wiring, horizon = fleet.shared.wiring, fleet.shared.horizon
    most_kw = {
        name: max(fallbacks_kw.get(name, float(member.model.program.base_kw.max())), 0)
        for name, member in fleet.members.items()
    }
    for limit in wiring.limits:
        total_kw = sum(
            wiring.weight(limit, member.placement) * most_kw[name]
            for name, member in fleet.members.items()
        )
        limit_kw = float(limit.kw(horizon).min())
        if limit.on_import and total_kw > limit_kw + _ROUNDING_KW:
            yield (
                f"{limit.name}: the fallbacks and the uncontrolled load add up to {total_kw:.2f} "
                f"kW, so a failure could exceed the limit of {limit_kw:g} kW: lower fallback_kw, "
                "or make each device fail safe"
            )
