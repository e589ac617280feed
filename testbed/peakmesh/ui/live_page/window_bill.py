"""The bill for the planning window, from the terms that the leading agent reports."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from peakmesh.ui.bill_rows import bill_rows
from peakmesh.ui.static.series import Json
from peakmesh_agent.config.tables import validate
from peakmesh_agent.config.tariff import Tariff
from peakmesh_agent.monitoring.status import BillTerms, ChargeTerms, Outlook
from peakmesh_agent.problem.bill import bill_for
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.series import Context
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Vector


def window_bill(outlook: Outlook, timezone: str, totals_kw: list[Vector]) -> list[Json]:
    """A row for each line, with each total's quantity and cost. Bad terms give no rows."""
    if outlook.bill is None or not np.isfinite(totals_kw).all():
        return []
    slots = {"slot_minutes": outlook.slot_s / 60, "slots": len(totals_kw[0]), "timezone": timezone}
    start = datetime.fromtimestamp(outlook.start_s, UTC)
    try:
        horizon = validate(Horizon, {"start": start, **slots}, "")
        # Every series is a list of numbers, so nothing that an agent sends can name a file.
        tariff = validate(Tariff, _tariff_table(outlook.bill), "", Context(horizon, Path()))
    except InputError:
        return []
    rows = bill_rows([bill_for(total_kw, tariff, horizon) for total_kw in totals_kw])
    return [
        {
            "label": row.label,
            "unit": row.unit,
            "lines": [(line.quantity, line.cost) for line in row.lines],
        }
        for row in rows
    ]


def _tariff_table(terms: BillTerms) -> Json:
    return {
        "price_per_kwh": np.frombuffer(terms.import_price, "<f8").tolist(),
        "export_price_per_kwh": np.frombuffer(terms.export_price, "<f8").tolist(),
        "demand": [_charge_table(charge) for charge in terms.charges],
    }


def _charge_table(charge: ChargeTerms) -> Json:
    keys = ("from_kw", "fee", "per_kw")
    return charge.model_dump(exclude_none=True) | {
        "steps": [dict(zip(keys, step, strict=True)) for step in charge.steps] or None,
        "weight": np.frombuffer(charge.weight, "<f8").tolist(),
        "earlier_peaks_kw": list(charge.earlier_peaks_kw),
    }
