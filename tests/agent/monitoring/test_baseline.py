import numpy as np
import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh.fleet.live_checks import live_load
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.monitoring.baseline import Baseline
from support.discrete_fleets import appliance
from support.fleets import battery, car, fleet, room


@pytest.mark.parametrize("table", [car(arrive_h=1.5), room(initial_c=20), battery()])
def test_the_baseline_of_a_controlled_load_is_what_it_would_have_drawn_uncontrolled(table):
    ready = load_fleet(fleet(table))
    own, start_s = live_load(ready, table["name"]), ready.shared.horizon.start_utc.timestamp()
    controller = LoadController(own, ready.shared, Live(), None, start_s, replaying=True)
    baseline, baseline_kw = Baseline(own.load), []
    for slot in range(8):
        now_s = start_s + 3600 * slot
        controller.prepare(slot, now_s)
        plan, stay = controller.commit(None, now_s), controller.state.belief.stay
        controller.update_command(now_s)
        controller.update_command(now_s + 1800)
        ahead_kw = baseline.advance(
            plan.shared.horizon, plan.model, plan.setpoint.power_kw, stay and stay.arrival_s
        )
        baseline_kw.append(ahead_kw[0])
    assert np.array(baseline_kw) == pytest.approx(own.model.uncontrolled_kw(), abs=1e-6)


def test_an_appliance_that_is_kept_waiting_would_have_run_once_when_it_was_loaded():
    ready = load_fleet(fleet(appliance()))
    member, home = ready.members["washer"], ready.shared.horizon
    start_s = home.start_utc.timestamp()
    baseline = Baseline(member.load)
    first_kw = [
        baseline.advance(home.moved(start_s + 3600 * slot, 8), member.model, 0, start_s + 600)[0]
        for slot in range(5)
    ]
    assert first_kw == pytest.approx([0, 2, 0.5, 0, 0])
