from itertools import groupby

import numpy as np
import pytest

from peakmesh_agent.control.regulation.switching import Cycler, phase_of
from peakmesh_agent.control.slot_plan import Setpoint

SLOT_S, STEP_S = 900, 5


def step(cycler, setpoint, now_s, phase):
    """As the bidder does where nothing holds the device back."""
    its_turn = cycler.wants_to_run(setpoint, now_s, phase)
    runs = cycler.power_kw > 0 if cycler.held(now_s) else its_turn
    cycler.run_at(runs * min(max(setpoint.power_kw, cycler.min_kw), cycler.max_kw), now_s)
    return cycler.power_kw


def run(setpoints_kw, phase=0.0, min_kw=3, max_kw=3, min_run_s=300, min_rest_s=180):
    """The power in each step, a row per slot."""
    cycler = Cycler(min_kw=min_kw, max_kw=max_kw, min_run_s=min_run_s, min_rest_s=min_rest_s)
    rows = []
    for slot, power_kw in enumerate(setpoints_kw):
        setpoint = Setpoint(power_kw, slot * SLOT_S, (slot + 1) * SLOT_S, "fleet")
        times_s = range(slot * SLOT_S, (slot + 1) * SLOT_S, STEP_S)
        rows.append([step(cycler, setpoint, now_s, phase) for now_s in times_s])
    return np.array(rows)


def spells_s(power_kw, on):
    spells = [(key, len(list(steps)) * STEP_S) for key, steps in groupby(power_kw.ravel() > 0)]
    return [length_s for key, length_s in spells[1:-1] if key == on]


@pytest.mark.parametrize("phase", [0, 0.3, 0.7])
def test_a_steady_setpoint_is_one_run_a_slot_with_the_slots_energy(phase):
    power_kw = run([1.5] * 8, phase)[2:]
    assert power_kw.mean(axis=1) == pytest.approx(1.5, abs=0.02)
    assert set(power_kw.ravel()) == {0, 3}
    assert spells_s(power_kw, True) == pytest.approx([450] * len(spells_s(power_kw, True)), abs=5)


@pytest.mark.parametrize("setpoint_kw", [0.1, 0.4, 2.7, 2.9])
@pytest.mark.parametrize("phase", [0, 0.5, 0.95])
def test_what_a_minimum_rounds_away_is_carried_over(setpoint_kw, phase):
    power_kw = run([setpoint_kw] * 60, phase)
    assert abs(power_kw.mean() - setpoint_kw) * 60 * SLOT_S <= 3 * 300


@pytest.mark.parametrize("seed", range(20))
def test_minimum_runs_and_rests_hold_across_borders_whatever_the_plan(seed):
    dice = np.random.default_rng(seed)
    min_run_s, min_rest_s = dice.choice([0, 120, 300, 1200], 2)
    setpoints_kw = dice.uniform(-0.5, 3.5, 60).clip(0, 3)
    power_kw = run(setpoints_kw, dice.random(), min_run_s=min_run_s, min_rest_s=min_rest_s)
    assert min(spells_s(power_kw, True)) >= min_run_s
    assert min(spells_s(power_kw, False)) >= min_rest_s
    if max(min_run_s, min_rest_s) <= 300:
        assert power_kw.mean() == pytest.approx(setpoints_kw.mean(), rel=0.03)


def test_a_charger_cycles_only_under_its_minimum():
    power_kw = run([5, 0.7, 0, 9], min_kw=1.4, max_kw=7.4)
    assert [set(row) for row in power_kw] == [{5}, {0, 1.4}, {0}, {7.4}]
    assert power_kw[1].mean() == pytest.approx(0.7, abs=0.01)


def test_a_fleet_takes_turns():
    roster = [f"tank-{number:02}" for number in range(24)]
    total_kw = sum(run([1.2] * 6, phase_of(name, roster))[2:] for name in roster)
    assert total_kw.mean() == pytest.approx(24 * 1.2, rel=0.02)
    assert total_kw.max() <= 24 * 1.2 + 2 * 3  # All at once would be 72.
    assert phase_of("a", []) != phase_of("b", [])


def test_a_clock_that_is_set_back_does_not_freeze_the_relay():
    cycler = Cycler(min_kw=3, max_kw=3, min_run_s=300, min_rest_s=300)
    assert step(cycler, Setpoint(3, 9000, 9900, "fleet"), 9000, 0) == 3
    earlier = Setpoint(0, 0, 900, "fleet")
    assert [step(cycler, earlier, now_s, 0) for now_s in (0, 299, 300)] == [3, 3, 0]
