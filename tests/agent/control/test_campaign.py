import pytest

from support.holding_campaign import FAILURES, LONGEST_OVER_S, run

A_FROZEN_METER_JUST_OVER_THE_FALLBACKS = 330


@pytest.mark.parametrize("seed", [*range(len(FAILURES)), A_FROZEN_METER_JUST_OVER_THE_FALLBACKS])
def test_no_limit_is_exceeded_for_long_whatever_fails(seed):
    failure, referee = run(seed)
    assert referee.longest_s <= LONGEST_OVER_S, failure
    assert sum(device.energy_kwh != 0 for device in referee.site.devices.values()) > 0
