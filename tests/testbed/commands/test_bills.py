"""The shipped tariffs, and the bill as the commands show it."""

import numpy as np
import pytest

import peakmesh
from peakmesh.cli import main
from peakmesh_agent.problem.bill import bill_for
from support.fleets import car, fleet, house, write
from support.tools import EXAMPLES


@pytest.mark.parametrize(
    ("place", "demand_cost"),
    [
        ("flanders", 80 * 54.20 * 1.06 / 12),
        ("norway", 2080),  # (80 + 80 + 4.8) / 3 is in the step from 50 kW.
        ("sweden", 81.25 * (80 + 80 + 4.2) / 3),
        ("germany", 80 * 148.82),
        ("california", 80 * (13.20 + 18.11 + 5.30)),
    ],
)
def test_an_example_bills_a_steady_80_kw_by_its_rules(place, demand_cost):
    example = peakmesh.load_fleet(EXAMPLES / "tariffs" / f"{place}.toml")
    shared = example.shared
    lines = bill_for(np.full(shared.horizon.slots, 80.0), shared.tariff, shared.horizon).lines
    charged = sum(line.cost for line in lines if line.kind == "demand")
    assert charged == pytest.approx(demand_cost, abs=0.01)
    assert not example.warnings


@pytest.mark.parametrize("command", ["simulate", "replay"])
def test_the_summary_gives_the_bill_by_line(command, tmp_path, capsys):
    tariff = {"price_per_kwh": 0.5, "demand_charge_per_kw": 2, "billed_peak_kw": 4}
    path = write(fleet(car(), house(), tariff=tariff), tmp_path / "fleet.toml")
    assert main([command, str(path), "--out", str(tmp_path / "out"), "--no-report"]) == 0
    summary = " ".join(capsys.readouterr().out.split())
    assert "energy bought 20.00 kWh 10.00 20.00 kWh 10.00" in summary
    assert "demand charge 8.40 kW 16.80 4.00 kW 8.00" in summary
    assert ("hindsight a cost of 18.00" in summary) == (command == "replay")
