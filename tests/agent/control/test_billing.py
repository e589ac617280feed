from datetime import date, datetime

import pytest

from peakmesh.fleet.file import load_fleet
from peakmesh.fleet.live_checks import live_load
from peakmesh_agent.config.live import Live
from peakmesh_agent.control.controller import LoadController
from peakmesh_agent.control.state import LiveState
from support.fleets import fleet, room
from support.virtual_devices import Heater
from support.virtual_site import METER, ZERO_S, VirtualSite

DAY_S = 86400


def meter(stored=None, timezone="UTC", tariff=None, **live):
    table = fleet(METER | {"max_kw": 50}, slot_minutes=15, **({"tariff": tariff} if tariff else {}))
    table["horizon"]["timezone"] = timezone
    ready = load_fleet(table)
    state = stored and LiveState.model_validate_json(stored.model_dump_json())
    return LoadController(live_load(ready, "meter"), ready.shared, Live(**live), state, ZERO_S)


def read(controller, power_kw, from_s=ZERO_S, every_s=10, lasts_s=900):
    for time_s in range(0, lasts_s + 1, every_s):
        value = power_kw(time_s) if callable(power_kw) else power_kw
        controller.observe("power_kw", value, from_s + time_s)
    return controller.demand.billed_kw(from_s)


@pytest.mark.parametrize(
    ("moment", "billing_day", "period"),
    [
        ("2026-01-31T22:59:00Z", 1, date(2026, 1, 1)),
        ("2026-01-31T23:00:00Z", 1, date(2026, 2, 1)),
        ("2026-01-10T12:00:00Z", 15, date(2025, 12, 15)),
        ("2026-03-01T12:00:00Z", 31, date(2026, 2, 28)),
    ],
)
def test_a_billing_period_turns_on_the_local_date(moment, billing_day, period):
    end_s = datetime.fromisoformat(moment).timestamp() // 900 * 900 + 900
    controller = meter(billing_day=billing_day, timezone="Europe/Berlin")
    read(controller, 5, end_s - 900)
    assert controller.state.billed.period == period


def test_the_billed_peak_survives_a_restart_but_not_the_end_of_the_month():
    first = meter()
    assert read(first, 9) == pytest.approx(9)
    second = meter(first.state)
    assert second.demand.billed_kw(ZERO_S + DAY_S) == pytest.approx(9)
    assert second.demand.billed_kw(ZERO_S + 20 * DAY_S) == 0
    assert read(second, 2, ZERO_S + 20 * DAY_S) == pytest.approx(2)


def test_a_wrong_date_or_an_absurd_reading_does_not_touch_the_billed_peak():
    controller = meter()
    read(controller, 9)
    assert not controller.observe("power_kw", 6553.5, ZERO_S + 1000)
    read(controller, 30, 18000)  # A host that has booted in 1970.
    assert read(controller, 1, ZERO_S + 1800) == pytest.approx(9)


def test_a_spike_in_sparse_samples_does_not_set_the_billed_peak():
    assert read(meter(), lambda t: 11 if t == 900 else 2, every_s=900, lasts_s=3600) == 2


def test_a_counter_goes_before_samples_and_a_reset_of_it_is_no_peak():
    controller = meter()
    for minute, total_kwh in enumerate([100 + 0.1 * n for n in range(17)] + [0] * 15):
        controller.observe("import_kwh", total_kwh, ZERO_S + 60 * minute)
        controller.observe("power_kw", 20 if minute < 15 else 0, ZERO_S + 60 * minute)
    assert controller.demand.billed_kw(ZERO_S) == pytest.approx(6)


def test_the_meters_own_register_is_the_bill():
    controller = meter()
    read(controller, 9)
    controller.observe("peak_kw", 7.5, ZERO_S + 1000)
    assert controller.demand.billed_kw(ZERO_S) == 7.5


def test_the_meter_forecasts_only_what_no_agent_controls():
    table = fleet(METER, room(), live={"window_slots": 4, "speed": 1200})
    heater = Heater(max_kw=3, temperature_c=21, report_s=60)

    def rest_kw(time_s):
        return 6 if time_s // 3600 % 24 == 3 else 1  # One busy hour a day.

    site = VirtualSite(table, {"room": heater}, {"meter": rest_kw}, step_s=60, meter_s=60)
    site.run(25 * 3600)
    assert heater.energy_kwh > 20
    assert site["meter"].replanner.latest.wanted_kw == pytest.approx([1, 1, 6, 1], abs=0.1)
