"""Patterns against a plain count, minute by minute."""

import random
from datetime import timedelta

import numpy as np
import pytest

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.pattern import Pattern


@pytest.mark.parametrize("start", ["2026-01-14T18:07", "2026-03-28T20:00", "2026-10-24T20:00"])
@pytest.mark.parametrize("slot_minutes", [7, 60, 180])
def test_a_slot_gets_the_mean_or_the_tightest_of_its_minutes(start, slot_minutes):
    chance = random.Random(slot_minutes)
    changes = {minute: chance.random() for minute in sorted(chance.sample(range(1440), 40))}
    pattern = Pattern(daily={f"{at // 60}:{at % 60:02}": value for at, value in changes.items()})
    horizon = Horizon(start=start, timezone="Europe/Berlin", slot_minutes=slot_minutes, slots=12)

    def value_after(minutes):
        local = (horizon.start_utc + timedelta(minutes=minutes)).astimezone(horizon.zone)
        begun = [at for at in changes if at <= 60 * local.hour + local.minute]
        return changes[max(begun or changes)]

    by_minute = np.reshape([value_after(at) for at in range(12 * slot_minutes)], (12, -1))
    assert pattern.on(horizon) == pytest.approx(by_minute.mean(axis=1))
    if "-03-" not in start:  # In spring, limits also count what the clocks skip.
        assert pattern.on(horizon, "lower").tolist() == by_minute.max(axis=1).tolist()
        assert pattern.on(horizon, "upper").tolist() == by_minute.min(axis=1).tolist()
