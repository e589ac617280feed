import numpy as np
import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import RecedingHorizonController
from peakmesh_agent.monitoring.baseline import Baseline
from support.fleets import battery, car, fleet, room


@pytest.mark.parametrize("table", [car(arrive_h=1.5), room(initial_c=20), battery()])
def test_the_shadow_of_a_controlled_load_draws_what_it_would_have_uncontrolled(table):
    ready = load_fleet(fleet(table))
    member = ready.members[table["name"]]
    controller, shadow = (
        RecedingHorizonController(member.load, ready.shared, Live(), bounded=True),
        Baseline(member.load),
    )
    shadow_kw = []
    for slot in range(8):
        controller.prepare(slot)
        drawn_kw, stay = controller.commit(None).power_kw, controller.state.belief.stay
        ahead_kw = shadow.advance(
            controller.shared.horizon, controller.model, drawn_kw, stay and stay.arrival_s
        )
        shadow_kw.append(ahead_kw[0])
    assert np.array(shadow_kw) == pytest.approx(member.model.uncontrolled_kw(), abs=1e-6)
