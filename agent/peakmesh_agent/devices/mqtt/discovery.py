"""An agent's status message, and the discovery message that makes entities of it."""

from typing import Any

from peakmesh_agent.control.controller import RecedingHorizonController
from peakmesh_agent.devices.commands import iso_time
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.loads.base import Load

HEALTH = ("no_plan", "no_readings", "no_fleet", "shortfall", "ok")  # The first that applies.
_MOST_SLOTS = 672  # Home Assistant does not record attributes beyond 16 kB.


def status(controller: RecedingHorizonController, now_s: float, *, hearing: bool) -> dict[str, Any]:
    setpoint, course, plan = controller.setpoint(now_s), controller.course, None
    if course:
        power_kw = course.power_kw[:_MOST_SLOTS]
        plan = {
            "start": iso_time(course.start_s),
            "slot_minutes": controller.slot_s / 60,
            "energy_kwh": round(sum(power_kw) * controller.slot_s / 3600, 3),
            "power_kw": [round(each, 3) + 0.0 for each in power_kw],
        }
    alone = setpoint and setpoint.source in ("last_plan", "local") and len(controller.roster) > 1
    applies = (not setpoint, not hearing, alone, controller.shortfall, True)
    return {
        "format": 1,
        "power_kw": round(setpoint.power_kw, 3) + 0.0 if setpoint else None,
        "source": setpoint.source if setpoint else None,
        "health": next(word for word, holds in zip(HEALTH, applies, strict=True) if holds),
        "opted_out": controller.state.opted_out,
        "plan": plan,
    }


def discovery(load: Load, topics: Topics, *, controllable: bool) -> dict[str, Any]:
    components: dict[str, dict[str, Any]] = {
        "setpoint": {
            "platform": "sensor",
            "name": "Setpoint" if controllable else "Forecast",
            "device_class": "power",
            "state_class": "measurement",
            "unit_of_measurement": "kW",
            "value_template": "{{ value_json.power_kw }}",
        },
        "plan": {
            "platform": "sensor",
            "name": "Planned energy",
            "device_class": "energy",
            "unit_of_measurement": "kWh",
            "value_template": "{{ value_json.plan.energy_kwh if value_json.plan else None }}",
            "json_attributes_topic": topics.status,
            "json_attributes_template": "{{ (value_json.plan or {}) | tojson }}",
        },
        "health": {
            "platform": "sensor",
            "name": "Health",
            "device_class": "enum",
            "options": list(HEALTH),
            "entity_category": "diagnostic",
            "value_template": "{{ value_json.health }}",
        },
    }
    if controllable:
        components["opt_out"] = {
            "platform": "switch",
            "name": "Opt out",
            "command_topic": topics.opt_out,
            "value_template": "{{ 'ON' if value_json.opted_out else 'OFF' }}",
        }
    return {
        "device": {
            "identifiers": [topics.identifier],
            "name": load.name,
            "manufacturer": "peakmesh",
            "model": load.kind,
        },
        "origin": {"name": "peakmesh"},
        "availability_topic": topics.availability,
        "state_topic": topics.status,
        "components": {
            key: component | {"unique_id": f"{topics.identifier}_{key}"}
            for key, component in components.items()
        },
    }
