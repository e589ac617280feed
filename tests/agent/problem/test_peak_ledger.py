from datetime import date

import numpy as np
import pytest

from peakmesh_agent.problem.bill import bill_for
from peakmesh_agent.problem.charges import lay_out
from peakmesh_agent.problem.peak_ledger import LedgerState, PeakLedger
from support.tariffs import settings

HOUR = 3600
DAY = 24 * HOUR
STEPS = [{"from_kw": 0, "fee": 150}, {"from_kw": 5, "fee": 420}, {"from_kw": 10, "fee": 585}]


class Site:
    """One charge, called `a`. Times count from the horizon's start."""

    def __init__(self, start="2026-01-14T00:00", zone="UTC", **charge):
        tariff = {"demand": [{"name": "a", "period": "month"} | charge]}
        self.shared = settings(tariff, start, slots=96, slot_minutes=15, zone=zone)
        self.start_s = self.shared.horizon.start_utc.timestamp()
        self.ledger = PeakLedger(self.shared.tariff, self.shared.horizon)

    def draw(self, power_kw, at_s, for_s=HOUR):
        from_s = self.start_s + at_s
        return self.ledger.record(from_s, from_s + for_s, power_kw * for_s / HOUR)

    def restart(self):
        stored = LedgerState.model_validate_json(self.ledger.state.model_dump_json())
        self.ledger = PeakLedger(self.shared.tariff, self.shared.horizon, stored)

    def billed_kw(self, at_s):
        return pytest.approx(self.ledger.billed_kw(self.start_s + at_s)["a"])

    def allowance(self, at_s):
        return next(iter(self.ledger.allowances(self.start_s + at_s)), None)


@pytest.mark.parametrize(
    "charge",
    [
        {"minutes": 60, "top_days": 3, "weight": {"daily": {"06:00": 1, "22:00": 0.5}}},
        {"minutes": 20, "earlier_peaks_kw": [30], "ratchet": {"share": 0.8}},
        {"period": "year", "months": [11]},
    ],
)
def test_a_ledger_with_restarts_agrees_with_the_bill_over_a_clock_change_and_a_month_end(charge):
    site = Site("2026-10-24T00:00", "Europe/Oslo", per_kw=1, **charge)
    total_kw = np.random.default_rng(1).uniform(-5, 20, 96 * 10 + 4)
    for slot, power_kw in enumerate(total_kw):
        site.draw(power_kw, slot * 900, 400)
        if slot % 50 == 1:
            site.restart()
        site.draw(power_kw, slot * 900 + 400, 500)
    lines = bill_for(total_kw, site.shared.tariff, site.shared.horizon).lines[2:]
    assert [lines[0].quantity, lines[-1].quantity] == [site.billed_kw(0), site.billed_kw(9 * DAY)]


def test_the_open_interval_survives_a_restart_and_nothing_counts_twice():
    site = Site(per_kw=1, minutes=60, billed_kw=10)
    assert not site.draw(16, 0, HOUR / 2)
    site.restart()
    site.draw(16, HOUR / 4, HOUR / 4)
    allowance = site.allowance(HOUR / 2)
    left_kw_s = allowance.free_kw * HOUR - allowance.used_kw_s
    assert left_kw_s / (HOUR - allowance.seen_s) == pytest.approx(4)
    assert site.draw(6, HOUR / 2, HOUR / 2)
    assert site.billed_kw(HOUR) == 11


def test_today_is_free_up_to_the_lowest_of_the_top_days():
    site = Site(per_kw=1, minutes=60, top_days=3)
    for day, power_kw in enumerate([9, 4, 7, 2]):
        site.draw(power_kw, day * DAY)
    assert site.allowance(3 * DAY + HOUR).free_kw == pytest.approx(4)
    site.draw(8, 3 * DAY + HOUR)
    assert site.allowance(3 * DAY + 2 * HOUR).free_kw == pytest.approx(8)


def test_a_step_is_free_to_just_under_the_next_and_the_last_without_end():
    site = Site(steps=STEPS, minutes=60, top_days=3, earlier_peaks_kw=[6, 5])
    free_kw = site.allowance(0).free_kw
    assert 3.8 < free_kw < 4
    site.draw(4, 0)
    assert 18 < site.allowance(HOUR).free_kw < 19
    site.draw(19, HOUR)
    assert site.allowance(2 * HOUR) is None


def test_weights_and_seasons_widen_or_lift_the_allowance():
    weight = {"daily": {"00:00": 0.5, "06:00": 1, "22:00": 0}}
    site = Site(per_kw=1, billed_kw=10, weight=weight, months=[1])
    assert [site.allowance(hours * HOUR).free_kw for hours in (0, 6)] == [20, 10]
    assert site.allowance(22 * HOUR) is site.allowance(30 * DAY) is None


def test_a_ratchet_forgets_and_the_state_stays_bounded():
    site = Site(per_kw=1, ratchet={"share": 0.5, "lookback_months": 2})
    site.draw(100, 0)
    assert [site.billed_kw(months * 30 * DAY) for months in range(4)] == [100, 50, 50, 0]
    for day in range(0, 2000, 7):
        site.draw(1 + day % 11, day * DAY, 900)
    assert len(site.ledger.state.model_dump_json()) < 300


def test_a_wrong_clock_or_reading_erases_nothing():
    site = Site(per_kw=1)
    site.draw(9, 0)
    site.draw(50, -20_000 * DAY)
    site.draw(50, 4000 * DAY, 3000 * DAY)
    site.draw(float("nan"), HOUR)
    site.draw(50, HOUR, -5)
    site.restart()
    assert site.billed_kw(2 * HOUR) == 9


def test_the_meters_own_peak_replaces_ours():
    site = Site(per_kw=1)
    site.ledger.add_peak("a", site.start_s, 9)
    site.ledger.correct_peak("a", site.start_s + DAY, 7)
    assert site.billed_kw(DAY) == 7


def test_a_plan_is_told_the_days_the_open_interval_and_the_next_months_floor():
    keys = {"minutes": 60, "top_days": 3, "earlier_peaks_kw": [3], "ratchet": {"share": 0.5}}
    site = Site("2026-01-30T00:00", per_kw=1, **keys)
    site.draw(9, 0)
    site.draw(6, DAY)
    site.draw(8, DAY + HOUR, 1700)
    tariff = site.shared.tariff

    def laid_out(at_s):
        start_s = site.start_s + at_s
        window = site.shared.horizon.moved(start_s, 96)
        known = site.ledger.known(start_s, 8)["a"]
        return lay_out(tariff.charges[0], tariff.calendar, window, live=True, known=known)

    layout = laid_out(DAY + 1.5 * HOUR)
    january, february = layout.periods
    assert layout.demands_kw(np.full(96, 2.0))[0] == pytest.approx(5)
    assert (january.earlier_peaks_kw, january.today_kw) == ((9, 3), 6)
    assert (february.first_day, february.floor_kw) == (date(2026, 2, 1), 3)
    assert laid_out(2 * DAY).periods[0].earlier_peaks_kw == ()
