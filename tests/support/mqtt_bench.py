"""A real Mosquitto, a client that hears all, and agents as real processes."""

import json
import signal
import socket
import subprocess
import time
from getpass import getuser

import paho.mqtt.client as paho
import pytest

from peakmesh_protocol.transport.keys import keep_secret
from support.fleets import START, write
from support.tools import command, need

PATIENCE_S = 90


def wait_for(condition, explain=lambda: ""):
    end_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < end_s, f"waited in vain\n{explain()}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Mosquitto:
    def __init__(self, folder):
        self.program, self.port, self._folder = need("mosquitto"), free_port(), folder
        self._process, self._extra = None, ""

    def add_listener(self, *lines):
        """Beside the open one, which the test itself uses."""
        port = free_port()
        self._extra += "\n".join([f"listener {port} 127.0.0.1", *lines, ""])
        self.stop()
        self.start()
        return port

    def start(self):
        config, log = self._folder / "mosquitto.conf", self._folder / "mosquitto.log"
        config.write_text(
            f"user {getuser()}\nper_listener_settings true\nlog_dest stderr\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{self._extra}"
        )
        with log.open("w") as file:
            self._process = subprocess.Popen([self.program, "-c", config], stderr=file)
        wait_for(lambda: " running" in log.read_text(), log.read_text)

    def stop(self, number=signal.SIGKILL):
        self._process.send_signal(number)
        self._process.wait()


class Ear:
    """Hears everything. It speaks MQTT 5, to see the retain flag as the publisher set it."""

    def __init__(self, port, protocol=paho.MQTTv5):
        self.heard, ready = [], []
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=protocol)
        options = paho.SubscribeOptions(retainAsPublished=True) if protocol == paho.MQTTv5 else None
        client.on_connect = lambda *_: client.subscribe("#", options=options)
        client.on_subscribe = lambda *_: ready.append(True)
        client.on_message = lambda _client, _data, message: self.heard.append(message)
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(lambda: ready)

    def say(self, topic, payload, retain=False):
        text = json.dumps(payload) if isinstance(payload, dict) else payload
        self._client.publish(topic, text, qos=1, retain=retain).wait_for_publish(PATIENCE_S)

    def on(self, topic):
        return [m.payload.decode() for m in list(self.heard) if m.topic == topic]

    def last(self, topic):
        return (self.on(topic) or [None])[-1]

    def last_json(self, topic):
        return json.loads(self.last(topic) or "{}")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


class Bench:
    """A clock at which a slot of 30 minutes lasts a second, unless `speed` says otherwise."""

    wait_for, free_port = staticmethod(wait_for), staticmethod(free_port)

    def __init__(self, folder):
        self.folder, self.processes, self._ears = folder, [], []
        self.horizon = {"start": START, "slot_minutes": 30, "slots": 8}
        self.live = {"speed": 1800, "lead_s": 0.8, "window_slots": 8, "origin_s": time.time()}

    def ear(self, port, **options):
        self._ears.append(Ear(port, **options))
        return self._ears[-1]

    def config(self, load, mqtt, **tables):
        (folder := self.folder / load["name"]).mkdir(exist_ok=True)
        keep_secret(folder / "secret.key")
        table = {
            "horizon": self.horizon,
            "live": self.live,
            "mqtt": {"host": "127.0.0.1"} | mqtt,
            "agent": {"bind": "127.0.0.1:0"},
            "load": load,
        }
        return write(table | tables, folder / "agent.toml")

    def start(self, *arguments, **options):
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen(arguments, stdout=log, stderr=log, **options)
        self.processes.append(process)
        return process

    def agent(self, *configs, **options):
        return self.start(command("peakmesh-agent"), *configs, **options)

    def log(self):
        return (self.folder / "log").read_text()

    def until(self, condition):
        return wait_for(condition, lambda: self.log()[-4000:])

    def close(self):
        for process in self.processes:
            process.kill()
            process.wait()
        for ear in self._ears:
            ear.close()


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
def bench(tmp_path, monkeypatch):
    for variable in ("PEAKMESH_MQTT_USERNAME", "PEAKMESH_MQTT_PASSWORD"):
        monkeypatch.delenv(variable, raising=False)
    (tmp_path / "log").touch()
    bench = Bench(tmp_path)
    yield bench
    bench.close()
    assert "Traceback" not in bench.log(), bench.log()
