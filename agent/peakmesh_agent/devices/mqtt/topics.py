"""One agent's topics, with the defaults filled in."""

from collections.abc import Collection
from hashlib import sha256

from peakmesh_agent.config.device import Mqtt
from peakmesh_agent.devices.mqtt.settings import MqttDevice, SignalSource
from peakmesh_protocol.errors import InputError

REQUESTS = ("energy_kwh", "departure", "charge_now")


class Topics:
    def __init__(self, name: str, mqtt: Mqtt, device: MqttDevice | None = None) -> None:
        device = device or MqttDevice()
        base, self._device = f"{mqtt.prefix}/{name}", device
        self.command = device.command.topic or f"{base}/set"
        self.availability = f"{base}/availability"
        self.status = f"{base}/status"
        self.opt_out = f"{base}/opt_out/set"
        self.requests = {f"{base}/{key}/set": key for key in REQUESTS}  # Only of a `charger`.
        self.finish_by = f"{base}/finish_by/set"  # Only of an `appliance`.
        self.limit = f"{base}/limit/set"
        self._state = device.state_topic or f"{base}/state"
        # Brokers need accept only 23 letters and digits, and Home Assistant takes no dots.
        self.identifier = f"peakmesh{sha256(base.encode()).hexdigest()[:14]}"
        self.discovery = f"{mqtt.discovery_prefix}/device/{self.identifier}/config"

    def request(self, key: str) -> str:
        return next(topic for topic, its_key in self.requests.items() if its_key == key)

    def of(self, signal: str) -> str:
        return self._device.read.get(signal, SignalSource()).topic or self._state


def check_topics(signals: Collection[str], topics: Topics, place: str) -> None:
    for signal in signals:
        if topics.of(signal) in (topics.command, topics.status, topics.opt_out):
            raise InputError(
                f"{place}: {signal} would be read from the agent's own topic "
                f"{topics.of(signal)!r}: give the topic on which the device reports"
            )
