"""Live agents' own controllers, driven by a virtual clock over an in-memory network."""

import heapq
import itertools
import math
from collections.abc import Callable

from peakmesh.simulation.network import Fault, Network
from peakmesh.simulation.simulator import Simulator
from peakmesh_agent.control.controller import LoadController
from peakmesh_coordinator.graphs import Neighbours
from peakmesh_protocol.wave_messages import WaveMessage

_Event = tuple[float, int, str, tuple[str, WaveMessage] | None]  # With no message, it is a timer.


class LiveSimulator:
    """Does for many controllers what the daemon does for one.

    Its owner plays the site: it calls `run` to let time pass, `observe` for each reading and
    `replan` before each slot, and reads the controllers' commands. Agents can be started and
    stopped at any time, and `cut_off` holds the names on one side of a partition.
    """

    def __init__(self, neighbours: Neighbours, now_s: float, delay_s: float = 0) -> None:
        self.now_s = now_s
        self.controllers: dict[str, LoadController] = {}
        self.cut_off: set[str] = set()
        self.on_turn: Callable[[str], None] | None = None  # After an agent has had a turn.
        self._neighbours = neighbours
        self._roster = tuple(neighbours)
        self._delay_s = delay_s
        self._events: list[_Event] = []
        self._order = itertools.count()
        self._wake_s: dict[str, float] = {}

    def start(self, name: str, controller: LoadController) -> None:
        self.controllers[name] = controller
        controller.rewire(self._neighbours[name], self._roster)
        self.wake(name)

    def rewire(self, neighbours: Neighbours) -> None:
        """A new graph, as when an agent is added to the fleet."""
        self._neighbours = neighbours
        self._roster = tuple(neighbours)
        for name, controller in self.controllers.items():
            controller.rewire(neighbours[name], self._roster)

    def stop(self, name: str) -> None:
        del self.controllers[name]

    def wake(self, name: str) -> None:
        """The agent has a turn before any more time passes."""
        self._wake_at(name, self.now_s)

    def hurry(self) -> None:
        """Has the root start a wave now, though it has had no reading."""
        for name, controller in self.controllers.items():
            controller.fast_loop.hurry()
            self._wake_at(name, max(controller.wake_s, self.now_s))

    def observe(self, name: str, key: str, value: float) -> None:
        if name in self.controllers:
            self.controllers[name].observe(key, value, self.now_s)
            self.wake(name)

    def run(self, until_s: float, *, inclusive: bool = True) -> None:
        events = self._events
        while events and (events[0][0] <= until_s if inclusive else events[0][0] < until_s):
            self.now_s, _, name, delivery = heapq.heappop(events)
            controller = self.controllers.get(name)
            if delivery is None and self._wake_s.get(name) == self.now_s:
                del self._wake_s[name]
                if controller:
                    controller.poll(self.now_s)
                    self._act(name, controller)
            elif delivery is not None and controller:
                controller.receive(*delivery, self.now_s)
                self._act(name, controller)
        self.now_s = until_s

    def replan(self, slot: int, *, warm: bool = True) -> int | None:
        """One slot's negotiation, which takes no time on this clock.

        Returns its rounds, or None if no agent called for one and all have kept their plans.
        """
        if self._keep_plans(slot):
            return None
        planners = {
            name: controller.prepare(slot, self.now_s, warm=warm)
            for name, controller in self.controllers.items()
        }
        faults = [Fault("partition", sorted(self.cut_off))] if self.cut_off else []
        network = Network(faults=faults)
        record = Simulator(planners.__getitem__, self._neighbours, network, names=planners).run()
        for name, controller in self.controllers.items():
            controller.commit(planners[name] if name in record.finished else None, self.now_s)
        return max((plan.rounds for plan in record.plans.values()), default=0)

    def _keep_plans(self, slot: int) -> bool:
        plans = []
        for controller in self.controllers.values():
            plan = controller.kept_plan(slot, self.now_s)
            if plan is None:
                return False
            plans.append(plan)
        for controller, plan in zip(self.controllers.values(), plans, strict=True):
            controller.keep(plan, self.now_s)
        return True

    def _act(self, name: str, controller: LoadController) -> None:
        arrives_s = self.now_s + self._delay_s
        for receiver, message in controller.outbox:
            if (name in self.cut_off) == (receiver in self.cut_off):
                heapq.heappush(
                    self._events, (arrives_s, next(self._order), receiver, (name, message))
                )
        controller.outbox.clear()
        self._wake_at(name, max(controller.wake_s, self.now_s))
        if self.on_turn:
            self.on_turn(name)

    def _wake_at(self, name: str, time_s: float) -> None:
        if time_s < self._wake_s.get(name, math.inf):
            self._wake_s[name] = time_s
            heapq.heappush(self._events, (time_s, next(self._order), name, None))
