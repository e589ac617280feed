import peakmesh
from peakmesh.ui.console.plan_summary import plan_summary
from support.fleets import car, fleet, house


def test_the_summary_and_the_report_show_each_phase_and_name_an_excess(tmp_path):
    oven = house("oven", [0, 0, 5, 0]) | {"circuit": "flat", "phases": [2]}
    loads = oven, car(leave_h=4, energy_kwh=16, circuit="flat", phases=[1])
    circuit = [{"name": "flat", "limit_a": 18, "volts": 250}]
    loaded = peakmesh.load_fleet(fleet(*loads, slots=4, circuit=circuit))
    summary = plan_summary(loaded, peakmesh.simulate(loaded, out=tmp_path), [])
    assert "flat L1  18.0 of 18.0 A; uncontrolled 29.6 of 18.0 A, over" in summary
    assert "flat L2 EXCEEDED by 0.500 kW in the slot from 2026-01-14 20:00" in summary
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<th>flat L2</th><td>20.0 of 18.0 A, over</td>" in report
    assert "The limit of flat L2 is exceeded." in report
