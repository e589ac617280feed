"""What the driver of the car at a `charger` may ask for: the payloads and the entities."""

import math
import re
from contextlib import suppress
from datetime import datetime, time, timedelta, tzinfo
from typing import Any

from peakmesh_agent.devices.mqtt.topics import Topics

TIME_OF_DAY = "([01]?[0-9]|2[0-3]):([0-5][0-9])"
HINTS = {
    "energy_kwh": "a number from 0 to 2000",
    "departure": "a time in the next 60 days, as 07:30, ISO 8601 or Unix seconds",
    "charge_now": "ON or OFF",
}


def read_request(key: str, payload: bytes, now_s: float, zone: tzinfo) -> float | None:
    text = payload[:100].decode(errors="replace").strip().strip('"')
    if key == "charge_now":
        return {"ON": 1, "OFF": 0}.get(text.upper())
    with suppress(ValueError):
        number = float(text)
        in_milliseconds = key == "departure" and number > 1e11
        return (number / 1000 if in_milliseconds else number) if math.isfinite(number) else None
    return _moment_s(text, now_s, zone) if key == "departure" else None


def request_entities(topics: Topics) -> dict[str, dict[str, Any]]:
    """Departure is a text, as an older Home Assistant refuses a whole device for a time entity."""
    return {
        "plugged": {
            "platform": "binary_sensor",
            "name": "Car",
            "device_class": "plug",
            "value_template": "{{ 'ON' if value_json.car else 'OFF' }}",
        },
        "energy_kwh": {
            "platform": "number",
            "name": "Energy needed",
            "command_topic": topics.request("energy_kwh"),
            "unit_of_measurement": "kWh",
            "min": 0,
            "max": 2000,
            "step": 0.1,
            "mode": "box",
            "value_template": "{{ value_json.car.energy_kwh if value_json.car else 0 }}",
        },
        "departure": {
            "platform": "text",
            "name": "Departure",
            "command_topic": topics.request("departure"),
            "pattern": f"^({TIME_OF_DAY})?$",
            "value_template": "{{ value_json.car.departure[11:16] if value_json.car else '' }}",
        },
        "charge_now": {
            "platform": "switch",
            "name": "Charge now",
            "command_topic": topics.request("charge_now"),
            "value_template": (
                "{{ 'ON' if value_json.car and value_json.car.charge_now else 'OFF' }}"
            ),
        },
    }


def _moment_s(text: str, now_s: float, zone: tzinfo) -> float | None:
    clock = re.fullmatch(f"{TIME_OF_DAY}(:00)?", text)
    if clock:  # The next time that the local clock shows this.
        day = datetime.fromtimestamp(now_s, zone).date()
        today = datetime.combine(day, time(int(clock[1]), int(clock[2])), zone)
        return (today if today.timestamp() > now_s else today + timedelta(days=1)).timestamp()
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    return None
