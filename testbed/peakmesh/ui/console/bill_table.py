"""The bill by line, as aligned text."""

from collections.abc import Mapping

from peakmesh.ui.bill_rows import bill_rows
from peakmesh_agent.problem.bill import Bill


def bill_table(bills: Mapping[str, Bill]) -> list[str]:
    """`bills` are by the headings of their columns."""
    table = [["", *(cell for heading in bills for cell in ("", heading))]]
    for row in bill_rows(list(bills.values())):
        cells = [row.label]
        for line in row.lines:
            cells.append(f"{line.quantity:z.2f} {row.unit:<3}" if row.unit else "")
            cells.append(f"{line.cost:z.2f}")
        table.append(cells)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = []
    for label, *cells in table:
        figures = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join([label.ljust(widths[0]), *figures]))
    return lines
