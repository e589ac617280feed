"""The message from which Home Assistant makes entities of an agent's status."""

from typing import Any

from peakmesh_agent.devices.mqtt.car_requests import request_entities
from peakmesh_agent.devices.mqtt.cycle_requests import cycle_entities
from peakmesh_agent.devices.mqtt.topics import Topics
from peakmesh_agent.devices.status import HEALTH
from peakmesh_agent.loads.appliance import Appliance
from peakmesh_agent.loads.base import Load
from peakmesh_agent.loads.charger import Charger

STATUS_REPEAT_S = 30  # Even if nothing has changed, so that Home Assistant can notice silence.


def discovery_message(load: Load, topics: Topics, *, controllable: bool) -> dict[str, Any]:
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
    for sensor in components.values():  # A broker that dies with its agents sends no will.
        sensor["expire_after"] = 3 * STATUS_REPEAT_S
    if controllable:
        components["opt_out"] = {
            "platform": "switch",
            "name": "Opt out",
            "command_topic": topics.opt_out,
            "value_template": "{{ 'ON' if value_json.opted_out else 'OFF' }}",
        }
    if isinstance(load, Charger):
        components |= request_entities(topics)
    if isinstance(load, Appliance):
        components |= cycle_entities(topics)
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
