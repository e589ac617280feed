"""The bills of several ways of running a fleet, side by side, for the console and the report."""

from collections.abc import Sequence
from dataclasses import dataclass

from peakmesh_agent.problem.bill import Bill, BillLine

_UNITS = {"import": "kWh", "export": "kWh", "demand": "kW"}
_VISIBLE = 0.005  # Less rounds to nothing.


@dataclass(frozen=True)
class BillRow:
    label: str
    unit: str  # Of the lines' quantities. Empty for a fee.
    lines: tuple[BillLine, ...]  # One from each bill.


def bill_rows(bills: Sequence[Bill]) -> list[BillRow]:
    """Export has a row only if one of the bills has some."""
    rows = []
    for lines in zip(*(bill.lines for bill in bills), strict=True):
        first = lines[0]
        if first.kind != "export" or any(line.quantity >= _VISIBLE for line in lines):
            label = f"{first.name} from {first.period}" if first.period else first.name
            rows.append(BillRow(label, _UNITS.get(first.kind, ""), lines))
    return rows
