"""The schema is written from Home Assistant's pages for MQTT discovery, sensors and switches."""

import json
import re

import jsonschema
from jinja2.sandbox import ImmutableSandboxedEnvironment

from support.fleets import house, room

TEXT = {"type": "string", "minLength": 1}
TOPIC = {"type": "string", "pattern": "^[^+#]+$"}
UNITS = {"power": ["W", "kW"], "energy": ["Wh", "kWh", "MWh"], "enum": [None]}


def table(required, **optional):
    return {
        "type": "object",
        "required": list(required),
        "properties": required | optional,
        "additionalProperties": False,
    }


def entity(platform, required, **optional):
    return table(
        {"platform": {"const": platform}, "unique_id": TEXT} | required,
        name=TEXT,
        entity_category={"const": "diagnostic"},
        value_template=TEXT,
        json_attributes_topic=TOPIC,
        json_attributes_template=TEXT,
        **optional,
    )


SENSOR = entity(
    "sensor",
    {},
    device_class={"enum": list(UNITS)},
    state_class={"enum": ["measurement", "total", "total_increasing"]},
    unit_of_measurement=TEXT,
    expire_after={"type": "integer", "minimum": 60},
    options={"type": "array", "items": TEXT, "minItems": 1},
)
SCHEMA = table(
    {
        "device": table(
            {"identifiers": {"type": "array", "items": TEXT, "minItems": 1}},
            name=TEXT,
            manufacturer=TEXT,
            model=TEXT,
        ),
        "origin": table({"name": TEXT}, sw_version=TEXT, support_url=TEXT),
        "components": {
            "type": "object",
            "propertyNames": {"pattern": "^[a-zA-Z0-9_-]+$"},
            "additionalProperties": {"oneOf": [SENSOR, entity("switch", {"command_topic": TOPIC})]},
        },
    },
    availability_topic=TOPIC,
    state_topic=TOPIC,
)


def shown(config, key, status, template="value_template"):
    source = config["components"][key][template]
    return ImmutableSandboxedEnvironment().from_string(source).render(value_json=json.loads(status))


def test_home_assistant_finds_each_agent_and_can_read_and_switch_it(bench, mosquitto):
    early, mqtt = bench.ear(mosquitto.port), {"port": mosquitto.port}
    loads = [room("flat.1"), room("flat_1"), house()]
    bench.agent(
        *(bench.config(load, mqtt) for load in loads),
        bench.config(room("hidden"), mqtt | {"discovery": False}),
    )
    for name in ("flat.1", "flat_1", "house", "hidden"):
        bench.until(lambda name=name: early.last_json(f"peakmesh/{name}/status").get("source"))

    late = bench.ear(mosquitto.port)  # As Home Assistant after a restart.
    bench.until(lambda: len({m.topic for m in list(late.heard) if m.retain}) == 3 + 2 * 4)
    configs = {}
    for message in [m for m in list(late.heard) if m.topic.startswith("homeassistant/")]:
        assert re.fullmatch(r"homeassistant/device/[a-zA-Z0-9_-]+/config", message.topic)
        jsonschema.validate(config := json.loads(message.payload), SCHEMA)
        assert late.last(config["availability_topic"]) == "online"
        configs[config["device"]["name"]] = config
    entities = [each for config in configs.values() for each in config["components"].values()]
    assert len({each["unique_id"] for each in entities}) == len(entities) == 4 + 4 + 3
    for sensor in (each for each in entities if each["platform"] == "sensor"):
        assert sensor.get("unit_of_measurement") in UNITS[sensor["device_class"]]
        assert "expire_after" in sensor
        assert ("options" in sensor) == (sensor["device_class"] == "enum")
        assert "state_class" not in sensor or sensor["device_class"] == "power"

    config = configs["house"]
    status = next(s for s in early.on(config["state_topic"]) if json.loads(s)["source"])
    assert [shown(config, key, status) for key in config["components"]] == ["1.0", "4.0", "ok"]
    plan = json.loads(shown(config, "plan", status, "json_attributes_template"))
    assert plan["power_kw"] == [1] * 8
    blank = json.dumps(json.loads(status) | {"power_kw": None, "plan": None})
    assert shown(config, "setpoint", blank) == shown(config, "plan", blank) == "None"  # Unknown.

    config = configs["flat.1"]
    assert shown(config, "opt_out", late.last(config["state_topic"])) == "OFF"
    late.say(config["components"]["opt_out"]["command_topic"], "ON")
    bench.until(lambda: shown(config, "opt_out", late.last(config["state_topic"])) == "ON")
    assert not late.last_json("peakmesh/flat_1/status")["opted_out"]
