"""What the owner of an `appliance` may ask for: the payload and the entities."""

from typing import Any

from peakmesh_agent.devices.link import DeviceLink
from peakmesh_agent.devices.mqtt.car_requests import TIME_OF_DAY, read_request
from peakmesh_agent.devices.mqtt.topics import Topics

_HINT = (
    "send a time in the next 7 days (07:30, ISO 8601 or Unix seconds) or OFF, unretained, while "
    "no cycle is running"
)


def take_finish_by(link: DeviceLink, topic: str, payload: bytes, *, retained: bool) -> None:
    """A retained request is for an earlier load of dishes."""
    cancels = payload.strip().upper() in (b"", b"OFF")
    finish_by_s = read_request("departure", payload, link.clock.now(), link.zone)
    readable = cancels or finish_by_s is not None
    if retained or not readable or not link.request_cycle(finish_by_s):
        text = f"ignored {payload[:60]!r} on {topic}: {_HINT}"
        link.ignore("finish_by", "retained" if retained else "unreadable", text)


def cycle_entities(topics: Topics) -> dict[str, dict[str, Any]]:
    return {
        "finish_by": {
            "platform": "text",
            "name": "Finish by",
            "command_topic": topics.finish_by,
            "pattern": f"^({TIME_OF_DAY})?$",
            "value_template": "{{ value_json.cycle.finish_by[11:16] if value_json.cycle else '' }}",
        },
        "cycle": {
            "platform": "sensor",
            "name": "Cycle",
            "device_class": "enum",
            "options": ["idle", "waiting", "running"],
            "value_template": "{{ value_json.cycle.state if value_json.cycle else 'idle' }}",
        },
        "cycle_start": {
            "platform": "sensor",
            "name": "Start",
            "device_class": "timestamp",
            "value_template": "{{ value_json.cycle.start if value_json.cycle else None }}",
        },
    }
