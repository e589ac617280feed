"""A tariff and a horizon, read as a fleet file's would be."""

from datetime import datetime
from pathlib import Path

import numpy as np

from peakmesh_agent.problem.bill import bill_for
from peakmesh_agent.runtime.config import read_shared_settings


def settings(tariff, start="2026-01-14T00:00", slots=24, slot_minutes=60, zone="UTC", **tables):
    horizon = {
        "start": datetime.fromisoformat(start),
        "slots": slots,
        "slot_minutes": slot_minutes,
        "timezone": zone,
    }
    table = {"horizon": horizon, "tariff": tariff, **tables}
    return read_shared_settings(table, "fleet", Path())[0]


def bill(total_kw, tariff, **horizon):
    shared = settings(tariff, slots=min(len(total_kw), 96), **horizon)
    return bill_for(np.array(total_kw, float), shared.tariff, shared.horizon)


def costs(total_kw, tariff, **horizon):
    """Of the demand charges alone, in order."""
    lines = bill(total_kw, tariff, **horizon).lines
    return [round(line.cost, 6) for line in lines if line.kind == "demand"]
