"""How sparingly profiles are written, and how meter values are read. No sockets, and no waiting."""

import pytest

from peakmesh_agent.devices.ocpp.connector import CURRENT, ENERGY, POWER, Connector
from peakmesh_agent.devices.ocpp.limits import Limits
from peakmesh_agent.devices.ocpp.messages import SampledValue


def leases(wanted_amps, seconds, fallback_amps=6):
    """Commands last for 20 s, and are renewed every 5 s."""
    limits, sent = Limits(16, speed=1), {}
    limits.fallback_set(fallback_amps, 0)
    for now_s in range(seconds):
        lease = limits.lease_due(wanted_amps(now_s), 20 - now_s % 5, now_s)
        if lease:
            limits.lease_set(lease, now_s)
            sent[now_s] = lease
    return sent


def test_a_steady_limit_is_renewed_before_it_ends_and_never_outlasts_its_command():
    sent = leases(lambda _: 10, 600)
    assert len(sent) <= 60
    for at_s, next_s in zip(sent, list(sent)[1:], strict=False):
        assert next_s + 5 <= sent[at_s].until_s <= at_s + 20


def test_a_pause_is_renewed_seldom_and_the_fallback_itself_not_at_all():
    assert len(leases(lambda _: 0, 600)) <= 12
    assert len(leases(lambda _: 6, 600)) == 1


def test_a_cut_goes_out_at_once_and_a_raise_waits():
    sent = leases({0: 16, 1: 9, 2: 12, 3: 12, 4: 12, 5: 12, 6: 12}.get, 7)
    assert {at_s: lease.amps for at_s, lease in sent.items()} == {0: 16, 1: 9, 6: 12}


def test_a_fallback_that_flaps_for_a_day_is_seldom_written_and_never_too_high():
    limits, writes = Limits(16, speed=1), 0
    for now_s in range(0, 86400, 10):
        wanted_amps = 9.5 if now_s % 600 else 7.5
        amps = limits.fallback_due(wanted_amps, now_s)
        if amps is not None:
            limits.fallback_set(amps, now_s)
            writes += 1
        assert limits.fallback_amps <= wanted_amps
    assert writes < 20


def test_a_car_has_time_to_follow_a_cut_before_its_charger_is_blamed():
    limits = Limits(16, speed=1)
    limits.lease_set(limits.lease_due(16, 100, 0), 0)
    limits.lease_set(limits.lease_due(8, 100, 50), 50)
    assert [at_s for at_s in range(40, 80, 5) if limits.disobeyed(16, at_s)] == [65]


def charging():
    connector = Connector(volts=230, phases=3)
    connector.set_status("Charging", 0)
    return connector


@pytest.mark.parametrize(
    ("values", "power_kw"),
    [
        ([(POWER, "6900", None, None), (POWER, "2300", "L1", "W")], 6.9),
        ([(POWER, "2.3", f"L{n}-N", "kW") for n in (1, 2)], 4.6),
        ([(CURRENT, "10", "L1", "A"), (CURRENT, "0", "L2", "A"), (CURRENT, "10", "N", "A")], 2.3),
        ([(CURRENT, "10", None, None), ("Power.Offered", "11000", None, "W")], 6.9),
    ],
)
def test_power_is_read_in_any_unit_and_by_phase(values, power_kw):
    connector = charging()
    keys = ("measurand", "value", "phase", "unit")
    connector.sample([SampledValue(**dict(zip(keys, each, strict=True))) for each in values], 5, 5)
    assert connector.power(5, fresh_for_s=30).power_kw == pytest.approx(power_kw)


def test_a_register_gives_the_mean_power_and_late_or_unreadable_values_are_dropped():
    connector = charging()
    for at_s, kwh in [(10, "1.000"), (15, "1.010"), (20, "1.020")]:
        connector.sample([SampledValue(value=kwh, measurand=ENERGY, unit="kWh")], at_s, at_s)
    assert connector.sample([SampledValue(value="5")], 12, 21) == "stale"
    assert connector.sample([SampledValue(value="NaN")], 22, 22) == "unreadable"
    assert connector.power(22, fresh_for_s=30).power_kw == pytest.approx(7.2)
    assert connector.power(60, fresh_for_s=30) is None
    connector.set_status("SuspendedEV", 61)
    assert connector.power(61, fresh_for_s=30).power_kw == 0 and connector.plugged
