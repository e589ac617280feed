import numpy as np
import pytest

from peakmesh_agent.problem.bill import paid_for_kw
from support.tariffs import bill, costs, settings

STEPS = [{"from_kw": 0, "fee": 150}, {"from_kw": 2, "fee": 250}, {"from_kw": 5, "fee": 420}]


def days(*peaks_kw):
    """Hourly, with each day's peak at noon."""
    total_kw = np.zeros((len(peaks_kw), 24))
    total_kw[:, 12] = peaks_kw
    return total_kw.ravel()


def charge(**keys):
    return {"demand": [keys]}


def test_export_earns_its_own_price_or_else_the_import_price():
    assert bill([2, -3], {"price_per_kwh": 0.3}).total == pytest.approx(-0.3)
    lines = bill([2, -3], {"price_per_kwh": 0.3, "export_price_per_kwh": 0}).lines
    assert [(line.kind, line.quantity, line.cost) for line in lines] == [
        ("import", 2, 0.6),
        ("export", 3, 0),
    ]


def test_the_plain_charge_stands_beside_the_listed_ones():
    night = {"per_kw": 5, "weight": [0, 1]}
    assert costs([4, 2], {"demand_charge_per_kw": 10, "demand": [night]}) == [40, 10]


def test_intervals_follow_the_clock_and_count_nothing_outside_the_horizon():
    quarters = {"start": "2026-01-14T00:30", "slot_minutes": 15}
    assert costs([8, 8, 2, 2, 2, 2], charge(per_kw=1, minutes=60), **quarters) == [4]


def test_a_slot_is_shared_between_the_intervals_that_it_straddles():
    assert costs([0, 9, 3], charge(per_kw=1, minutes=15), slot_minutes=10) == [5]


def test_hours_are_those_of_the_local_clock():
    halves = {"slot_minutes": 30, "zone": "Asia/Kolkata"}
    assert costs([0, 6, 6, 0], charge(per_kw=1, minutes=60), **halves) == [3]


def test_a_repeated_hour_is_two_intervals():
    autumn = {"start": "2026-10-25T00:00", "zone": "Europe/Oslo"}
    assert costs([0, 0, 4, 6, 0], charge(per_kw=1, minutes=60), **autumn) == [6]


def test_top_days_take_one_peak_from_each_day_and_missing_days_are_zero():
    total_kw = days(9, 3)
    total_kw[13] = 8
    assert costs(total_kw, charge(per_kw=1, top_days=3)) == [4]
    assert costs(total_kw, charge(per_kw=1, top_days=3, earlier_peaks_kw=[6, 6])) == [7]


def test_each_side_of_a_month_end_is_billed_only_if_the_charge_has_a_period():
    start = "2026-01-31T00:00"
    assert costs(days(9, 3), charge(per_kw=1), start=start) == [9]
    assert costs(days(9, 3), charge(per_kw=1, period="year"), start=start) == [9]
    monthly = charge(per_kw=1, period="month", earlier_peaks_kw=[11])
    assert costs(days(9, 3), monthly, start=start) == [11, 3]


def test_a_period_begins_on_the_billing_day_or_on_a_short_months_last():
    tariff = charge(per_kw=1, period="month") | {"billing_day": 31}
    assert costs(days(9, 3, 4), tariff, start="2026-02-27T00:00") == [9, 4]


def test_a_ratchet_sees_stated_months_and_those_of_the_horizon():
    ratchet = {"share": 0.5, "lookback_months": 2, "peaks_kw": {"2025-11": 40}}
    tariff = charge(per_kw=1, period="month", ratchet=ratchet)
    assert costs(days(12, 3), tariff, start="2026-01-31T00:00") == [20, 6]


def test_a_charge_out_of_season_has_no_line():
    tariff = charge(per_kw=1, period="month", months=[2])
    assert costs(days(9, 3), tariff, start="2026-01-31T00:00") == [3]


@pytest.mark.parametrize("holiday", ["01-14", "2026-01-14"])
def test_a_holiday_is_billed_as_a_sunday(holiday):
    workdays = {"weekly": {"mon-fri 07:00": 1, "mon-fri 19:00": 0}}
    tariff = charge(per_kw=1, weight=workdays) | {"holidays": [holiday]}
    assert costs(days(9, 3), tariff) == [3]


@pytest.mark.parametrize(("peak_kw", "fee"), [(0, 150), (4.999, 250), (5, 420), (70, 420)])
def test_a_demand_on_a_step_pays_that_step(peak_kw, fee):
    assert costs([peak_kw], charge(steps=STEPS)) == [fee]


def test_seasons_replace_the_price_and_fees_are_shared_out_by_time():
    tariff = {
        "price_per_kwh": 1,
        "season": [{"months": [2], "price_per_kwh": 2}],
        "fixed_per_month": 31 * 28,
    }
    assert bill(days(9, 3), tariff, start="2026-01-31T00:00").total == pytest.approx(15 + 28 + 31)


def test_the_power_that_is_paid_for_is_the_least_that_any_charge_leaves():
    top_two = {"per_kw": 1, "top_days": 2, "earlier_peaks_kw": [9, 6, 2], "weight": [1, 0.5, 0]}
    plain = {"demand_charge_per_kw": 1, "billed_peak_kw": 10, "peak_weight": [1, 1, 0]}
    shared = settings(plain | {"demand": [top_two]}, slots=3)
    assert paid_for_kw(shared.tariff, shared.horizon).tolist() == [6, 10, np.inf]
