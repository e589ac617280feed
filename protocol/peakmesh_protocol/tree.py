"""A spanning tree built from neighbour links, and masked sums that climb it a hop per round."""

from dataclasses import dataclass, field

import numpy as np

from peakmesh_protocol.masks import Masks, Words, reveal
from peakmesh_protocol.messages import MAX_PARTS, TOTALS, Part, SumKind, Update
from peakmesh_protocol.types import MAX_LOADS, Vector


@dataclass(frozen=True)
class FleetSum:
    """A complete sum, as the root sees it. Only the totals have the last three fields."""

    kind: SumKind
    round: int
    values: Vector
    members: tuple[str, ...]
    height: int
    discrete: int = 0


@dataclass
class _OpenSum:
    """Our own masked term, and the parts that children have sent so far."""

    own: Words
    parts: dict[str, Part] = field(default_factory=dict)
    sent: bool = False


class Tree:
    """One agent's place in the spanning tree of one epoch, and the sums that pass through it.

    The tree has no messages of its own: it rides on the rounds' updates. In each round the planner
    calls `receive` with the neighbours' updates, and `contribute` if it has a term for a sum. It
    then sends `parts` to the parent or, at the root, reads `completed_sums`. It calls `confirm`
    when a broadcast arrives, which shows that the root is the true one.

    The root is the least name. Each agent passes on the least that it has heard of, and its parent
    is the neighbour that it first heard that from.
    Rounds are synchronous, so that gives shortest paths. A sum cannot complete at a false root:
    some node of its tree has a neighbour that names a lesser one, and so never passes it on.
    """

    def __init__(self, name: str, neighbours: list[str], masks: Masks) -> None:
        self._name = name
        self._masks = masks
        self.root = min([name, *neighbours])
        self.parent = None if self.root == name else self.root
        self.children: list[str] = []
        self._neighbours_agree = not neighbours  # On who the root is.
        self._sums: dict[tuple[SumKind, int], _OpenSum] = {}
        self._newest: dict[SumKind, int] = {}  # The last round that we contributed to.
        self._confirmed = False
        self._discrete = False  # Whether our own load is.

    def receive(self, updates: dict[str, Update]) -> None:
        if not self._confirmed:
            self._elect(updates)
        for sender, update in updates.items():
            if update.parts and update.root == self.root and update.parent == self._name:
                for part in update.parts:
                    open_sum = self._sums.get((part.kind, part.round))
                    if open_sum is not None and len(part.values) == open_sum.own.nbytes:
                        open_sum.parts[sender] = part

    def confirm(self) -> None:
        """The root has spoken, so nothing that was sent will have to be sent again."""
        if not self._confirmed:
            self._confirmed = True
            self._sums = {key: entry for key, entry in self._sums.items() if not entry.sent}

    def contribute(
        self, kind: SumKind, round_number: int, values: Vector, *, discrete: bool = False
    ) -> None:
        """Once only: a parent that asked twice could subtract the answers, and so the mask."""
        if round_number > self._newest.get(kind, -1):
            self._newest[kind] = round_number
            self._discrete |= discrete
            hidden = self._masks.hide(f"{kind} {round_number}", values)
            self._sums[kind, round_number] = _OpenSum(hidden)

    def parts(self) -> tuple[Part, ...]:
        """The sums that our whole subtree has now contributed to, oldest first."""
        if not (self._sums and self._neighbours_agree):
            return ()
        parts = []
        for key, entry in [*self._sums.items()]:
            if not entry.sent and len(entry.parts) >= len(self.children):
                entry.sent = True
                if self._confirmed:
                    del self._sums[key]
                parts.append(self._add(*key, entry))
                if len(parts) == MAX_PARTS:
                    break
        return tuple(parts)

    def completed_sums(self) -> list[FleetSum]:
        """At the root, whose subtree is the fleet: the masks have cancelled."""
        return [
            FleetSum(
                kind=part.kind,
                round=part.round,
                values=reveal(np.frombuffer(part.values, "<u8")),
                members=part.members,
                height=part.height,
                discrete=part.discrete or 0,
            )
            for part in self.parts()
        ]

    def _elect(self, updates: dict[str, Update]) -> None:
        for sender, update in updates.items():
            if update.root < self.root:
                self.root = update.root
                self.parent = sender
                # What was gathered or sent for the old root must be so again.
                self._sums = {key: _OpenSum(entry.own) for key, entry in self._sums.items()}
        self._neighbours_agree = all(update.root == self.root for update in updates.values())
        self.children = [name for name, update in updates.items() if update.parent == self._name]

    def _add(self, kind: SumKind, round_number: int, entry: _OpenSum) -> Part:
        words = entry.own
        parts = entry.parts.values()
        for part in parts:
            words = words + np.frombuffer(part.values, "<u8")
        values = words.astype("<u8", copy=False).tobytes()
        if kind != TOTALS:
            return Part(kind=kind, round=round_number, values=values)
        members = (self._name, *(name for part in parts for name in part.members))[:MAX_LOADS]
        height = min(max((part.height + 1 for part in parts), default=0), MAX_LOADS)
        discrete = min(self._discrete + sum(part.discrete or 0 for part in parts), MAX_LOADS)
        return Part(
            kind=kind,
            round=round_number,
            values=values,
            members=members,
            height=height,
            discrete=discrete or None,
        )
