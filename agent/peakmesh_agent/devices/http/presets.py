"""Where known meters keep their readings."""

from dataclasses import dataclass

from peakmesh_agent.devices.settings import PHASE_CURRENTS, PHASE_POWERS, JsonSource


@dataclass(frozen=True)
class Preset:
    path: str  # Of the URL.
    read: dict[str, JsonSource]


def _watts(path: str) -> JsonSource:
    return JsonSource(path=path, scale=0.001)


def _phases(power: str, current: str, names: str) -> dict[str, JsonSource]:
    powers = [_watts(power.format(name)) for name in names]
    currents = [JsonSource(path=current.format(name)) for name in names]
    return dict(zip(PHASE_POWERS + PHASE_CURRENTS, powers + currents, strict=True))


PRESETS = {
    # Its energy counters do not net the phases, as a bill does, so they are not read.
    "shelly_pro_3em": Preset(
        "/rpc/EM.GetStatus?id=0",
        {"power_kw": _watts("total_act_power"), **_phases("{}_act_power", "{}_current", "abc")},
    ),
    "homewizard_p1": Preset(
        "/api/v1/data",
        {
            "power_kw": _watts("active_power_w"),
            "import_kwh": JsonSource(path="total_power_import_kwh"),
            "peak_kw": _watts("montly_power_peak_w"),  # So the device spells it.
            **_phases("active_power_l{}_w", "active_current_l{}_a", "123"),
        },
    ),
    "homewizard_p1_v2": Preset(
        "/api/measurement",
        {
            "power_kw": _watts("power_w"),
            "import_kwh": JsonSource(path="energy_import_kwh"),
            "peak_kw": _watts("monthly_power_peak_w"),
            **_phases("power_l{}_w", "current_l{}_a", "123"),
        },
    ),
}
