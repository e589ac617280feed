"""The conditions of a simulated network, and the faults that happen on it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from peakmesh_agent.config.tables import suggest
from peakmesh_protocol.errors import InputError

FaultKind = Literal["kill", "freeze", "cut", "partition"]


@dataclass(frozen=True)
class Fault:
    """From `at_s` on the virtual clock, for `for_s`.

    kill: the loads' agents die, and then restart; one that is killed at 0 starts late or never.
    freeze: they stand still. cut: the link between two loads is down. partition: all links
    between these loads and the others are down.
    """

    kind: FaultKind
    names: Sequence[str]
    at_s: float = 0
    for_s: float = math.inf

    @classmethod
    def parse(cls, kind: FaultKind, text: str) -> "Fault":
        """NAME[,NAME...][@AT[+FOR]]"""
        names, _, times = text.partition("@")
        at, _, duration = times.partition("+")
        try:
            return cls(kind, names.split(","), float(at or 0), float(duration or "inf"))
        except ValueError:
            raise InputError(
                f"--{kind} {text!r}: write NAME@AT or NAME@AT+FOR, in seconds, as in car-01@0.5+10"
            ) from None

    def blocks(self, sender: str, receiver: str, now_s: float) -> bool:
        if not self.at_s <= now_s < self.at_s + self.for_s:
            return False
        if self.kind == "cut":
            return sender in self.names and receiver in self.names
        return (sender in self.names) != (receiver in self.names)


@dataclass(frozen=True, kw_only=True)
class Network:
    """Each message takes `delay_s` plus up to `jitter_s`, and may be lost or come twice."""

    delay_s: float = 0.01
    jitter_s: float = 0
    loss: float = 0
    repeat: float = 0
    faults: Sequence[Fault] = ()
    seed: int = 0

    def check(self, neighbours: dict[str, list[str]]) -> None:
        ranges = {"delay_s": (1e-6, 3600), "jitter_s": (0, 3600), "loss": (0, 1), "repeat": (0, 1)}
        for key, (least, most) in ranges.items():
            value = getattr(self, key)
            if not least <= value <= most:
                raise InputError(f"{key} is {value!r}: give a number from {least:g} to {most:g}")
        for fault in self.faults:
            _check_fault(fault, neighbours)


def _check_fault(fault: Fault, neighbours: dict[str, list[str]]) -> None:
    place = f"the {fault.kind} fault"
    kinds = get_args(FaultKind)
    if fault.kind not in kinds:
        raise InputError(f"{place} is of no known kind: {suggest(fault.kind, kinds, 'kinds')}")
    if isinstance(fault.names, str) or not isinstance(fault.names, Collection):
        raise InputError(f"{place} has names {fault.names!r}: give a list")
    if not fault.names:
        raise InputError(f"{place} names no load: give at least one")
    for name in fault.names:
        if name not in neighbours:
            hint = suggest(name, neighbours, "loads")[:200]
            raise InputError(f"{place} names {name!r}, which is no load: {hint}")
    if not (0 <= fault.at_s < math.inf and fault.for_s > 0):
        raise InputError(
            f"{place} is at {fault.at_s} s for {fault.for_s} s: give a start from 0, and a "
            "positive duration"
        )
    if fault.kind == "cut":
        first, *others = fault.names
        if len(others) != 1 or others[0] not in neighbours[first]:
            raise InputError(
                f"{place} needs two neighbours: those of {first} are {', '.join(neighbours[first])}"
            )
