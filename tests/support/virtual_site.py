"""Live agents, their devices, a broker and a main meter, all on a virtual clock."""

import math
from datetime import UTC

import numpy as np

from peakmesh import load_fleet
from peakmesh.fleet.live_checks import live_load
from peakmesh.simulation.live_simulator import LiveSimulator
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.state import LiveState
from peakmesh_agent.devices.mqtt.commands import CommandWriter
from peakmesh_agent.devices.mqtt.settings import CommandFormat
from peakmesh_agent.devices.status import status_message
from support.fleets import START

ZERO_S = START.replace(tzinfo=UTC).timestamp()
METER = {"name": "meter", "kind": "meter"}
LEAD_S = 60


class VirtualSite:
    """`rests` gives what no agent controls at each meter, from the seconds since `START`.

    Between calls of `run`, a test may `kill` and `start` agents, make a meter "silent" or "frozen"
    in `meter_faults`, call `set_broker`, or fill `agents.cut_off`.
    """

    def __init__(self, table, devices, rests, *, step_s=1, meter_s=2, delay_s=0.02):
        self.fleet = load_fleet(table)
        self.devices = devices
        self.rests = rests
        self.meter_faults = {}
        self.limits_kw = _limits_kw(table)  # By circuit and phase.
        self._supplies = {load["name"]: _supply(load, table) for load in table["load"]}
        self.broker_up = True
        self.total_kw = []  # For each step.
        self.on_step = []
        self.step_s = step_s
        self.slot_s = 60 * self.fleet.shared.horizon.slot_minutes
        self.agents = LiveSimulator(self.fleet.neighbours, ZERO_S - 2 * LEAD_S, delay_s)
        self.agents.on_turn = self._pass_command_on
        self._meter_s = meter_s
        self._shown = {}
        self._writers = {}
        self._passed_on = {}
        self._stored = {}
        for name in self.fleet.names:
            self.start(name)

    def __getitem__(self, name):
        return self.agents.controllers[name]

    @property
    def time_s(self):
        return round(self.agents.now_s - ZERO_S)

    def start(self, name):
        stored = self._stored.get(name)
        state = LiveState.model_validate_json(stored) if stored else None
        own, live = live_load(self.fleet, name), self.fleet.live or Live()
        controller = LoadController(own, self.fleet.shared, live, state, self.agents.now_s)
        if controller.bidder:
            controller.bidder.reachable = self.broker_up
        self._writers[name] = CommandWriter(CommandFormat(), self.slot_s)
        self.agents.start(name, controller)

    def kill(self, name):
        if name in self.agents.controllers:
            self._stored[name] = self[name].state.model_dump_json()
            self.agents.stop(name)

    def set_broker(self, up):
        self.broker_up = up
        self._passed_on.clear()
        for name, controller in self.agents.controllers.items():
            self._writers[name].reconnected()
            if controller.bidder:
                controller.bidder.reachable = up
            self.agents.wake(name)

    def status(self, name):
        return status_message(self[name], self.agents.now_s, hearing=True)

    def flow_kw(self, circuit, phase, drawn_kw, time_s):
        """Through a circuit and phase, where None is the site or all phases."""
        flow_kw = 0
        for name, (path, phases) in self._supplies.items():
            if circuit in path and phase in (None, *phases):
                power_kw = self.rests[name](time_s) if name in self.rests else drawn_kw[name]
                flow_kw += power_kw / len(phases) if phase else power_kw
        return flow_kw

    def run(self, until_s):
        """Returns the meter's power in each step of this stretch."""
        first = len(self.total_kw)
        while self.time_s < until_s:
            time_s = self.time_s
            self._step(time_s)
            if (time_s + LEAD_S) % self.slot_s == 0:
                self.agents.replan(round((ZERO_S + time_s + LEAD_S) / self.slot_s))
            self.agents.run(ZERO_S + time_s + self.step_s)
        return np.array(self.total_kw[first:])

    def _step(self, time_s):
        now_s = self.agents.now_s
        for device in self.devices.values():
            device.step(now_s, self.step_s)
        drawn_kw = {name: device.power_kw for name, device in self.devices.items()}
        if time_s >= 0:
            self.total_kw.append(self.flow_kw(None, None, drawn_kw, time_s))
            for watcher in self.on_step:
                watcher(time_s)
        if not self.broker_up:
            return
        for meter in self.rests if time_s % self._meter_s == 0 else ():
            self._read(meter, drawn_kw, time_s)
        for number, (name, device) in enumerate(self.devices.items()):
            if (time_s + number * self.step_s) % device.report_s == 0:
                for key, value in device.readings(now_s).items():
                    self.agents.observe(name, key, value)

    def _read(self, meter, drawn_kw, time_s):
        circuit, fault = self._supplies[meter][0][0], self.meter_faults.get(meter)
        if fault != "frozen" or meter not in self._shown:
            self._shown[meter] = {
                f"current_l{phase}_a": self.flow_kw(circuit, phase, drawn_kw, time_s) / 0.23
                for phase in ((1, 2, 3) if circuit else ())
            } | {"power_kw": self.flow_kw(circuit, None, drawn_kw, time_s)}
        for key, value in self._shown[meter].items() if fault != "silent" else ():
            self.agents.observe(meter, key, value)

    def _pass_command_on(self, name):
        command = self[name].command
        if not self.broker_up or name not in self.devices or self._passed_on.get(name) == command:
            return
        self._passed_on[name] = command
        now_s, writer = self.agents.now_s, self._writers[name]
        payload = writer.due(command, now_s)
        if payload:
            self.devices[name].tell(payload, now_s)
            writer.sent(command, now_s)


def _supply(load, table):
    parents = {circuit["name"]: circuit.get("parent") for circuit in table.get("circuit", [])}
    path = [load.get("circuit")]
    while path[-1]:
        path.append(parents[path[-1]])
    return path, load.get("phases", [1, 2, 3])


def _limits_kw(table):
    limits_kw = {(None, None): table.get("tariff", {}).get("site_limit_kw", math.inf)}
    for circuit in table.get("circuit", []):
        limits_kw[circuit["name"], None] = circuit.get("limit_kw", math.inf)
        for phase in (1, 2, 3):
            limits_kw[circuit["name"], phase] = 0.23 * circuit.get("limit_a", math.inf)
    return {limit: limit_kw for limit, limit_kw in limits_kw.items() if limit_kw < math.inf}


def longest_over(power_kw, limit_kw=math.inf):
    """In steps. A meter is no more exact than a hundredth."""
    longest = stretch = 0
    for over in np.asarray(power_kw) > 1.01 * limit_kw:
        stretch = stretch + 1 if over else 0
        longest = max(longest, stretch)
    return longest
