"""From readings to slots: steps, gaps and running totals."""

from datetime import datetime, timedelta

import pytest


def every(minutes, *cells, header="kWh"):
    """A row for each cell that is not None, from 2026-01-14 00:00."""
    rows = [
        f"{datetime(2026, 1, 14) + timedelta(minutes=minutes * at)},{cell}\n"
        for at, cell in enumerate(cells)
        if cell is not None
    ]
    return f"time,{header}\n" + "".join(rows)


def test_energy_is_conserved(values):
    assert values(every(30, 1, 2, 3, 1)) == [3, 4]
    assert values(every(60, 3, 6), minutes=40, slots=3) == [3, 4.5, 6]
    assert values(every(60, 30, 60, header="litres"), "volume", minutes=30, slots=3) == [15, 15, 30]


def test_prices_are_averaged_and_temperatures_interpolated(values):
    assert values(every(30, 10, 20, -5, 5, header="€/MWh"), "price") == [0.015, 0]
    found = values(every(60, 10, 12, header="°C"), "temperature", minutes=30, slots=4)
    assert found == [10, 11, 12, 12]


def test_a_step_that_changes_is_no_gap(values):
    hourly = [4, None, None, None] * 5
    assert values(every(15, *hourly, *[1] * 8), slots=7) == [4] * 7


def test_a_sensor_that_reports_changes_holds_its_value(values, refusal):
    content = every(15, 4, 0, *[None] * 30, 2, None, None, 6, 1, header="kW")
    found = values(content.replace("time", "last_changed"), slots=9)
    assert found == [1, 0, 0, 0, 0, 0, 0, 0, 3]
    assert "has a gap" in refusal(content, slots=9)


def test_energy_at_irregular_times_is_refused(refusal):
    content = every(10, 1, 2, None, 1, *[None] * 4, 3, *[None] * 6, 1)
    assert "irregular" in refusal(content)


@pytest.mark.parametrize("hole", [None, "", "-", "NA", "unavailable", "#N/A"])
def test_a_short_gap_is_filled_with_a_warning(read, hole):
    reading = read(every(60, 1, 2, hole, 4, 1), slots=5)
    assert reading.values.tolist() == [1, 2, 3, 4, 1]
    assert "2026-01-14 02:00 to 2026-01-14 03:00" in reading.warnings[0]


def test_a_long_gap_is_refused_only_inside_the_horizon(read, values, refusal):
    content = every(60, 1, 2, None, None, None, 4, 1)
    message = refusal(content, slots=7)
    assert "2026-01-14 02:00 to 2026-01-14 05:00" in message
    assert "covers 2026-01-14 00:00 to 2026-01-14 07:00" in message
    assert "max_gap_minutes to 180" in message
    assert read(content, slots=7, max_gap_minutes=180).values.tolist() == [1, 2, 3, 3, 3, 4, 1]
    assert values(content) == [1, 2]


def test_a_missing_temperature_at_the_last_slot_is_noticed(read):
    reading = read(every(60, 10, -999, 14, header="C"), "temperature")
    assert reading.values.tolist() == [10, 12] and reading.warnings


@pytest.mark.parametrize(("header", "quantity"), [("kW", "power"), ("C", "temperature")])
def test_a_horizon_that_is_not_covered_is_refused(refusal, header, quantity):
    message = refusal(every(60, 1, 2, header=header), quantity, slots=3)
    assert "covers 2026-01-14 00:00 to 2026-01-14 02:00" in message


def test_repeated_rows(read, refusal):
    reading = read(every(60, 1, 2) + "2026-01-14 01:00,2\n")
    assert reading.values.tolist() == [1, 2] and "row 4 is a repeat" in reading.warnings[0]
    assert "rows 3 and 4 give different values" in refusal(every(60, 1, 2) + "2026-01-14 01:00,3")


def test_a_running_total(values):
    assert values(every(40, 100, 102, 106, 106), cumulative=True) == [4, 2]
    quiet_night = every(60, 100, 101, None, None, None, "unavailable", 101, 102)
    assert values(quiet_night, cumulative=True, slots=7) == [1, 0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("totals", "warning"),
    [
        ((900, 902, 2, 4, 6), "starts again"),
        ((900, 902, 300, 302, 304), "starts again"),
        ((900, 902, 0, 906, 908), "stray reading"),
        ((900, 902, 99999, 906, 908), "stray reading"),
        ((900, 902, "unavailable", 906, 908), "gap"),
    ],
)
def test_resets_and_glitches_of_a_running_total(read, totals, warning):
    reading = read(every(60, *totals), cumulative=True, slots=4)
    assert reading.values.tolist() == [2, 2, 2, 2]
    assert warning in reading.warnings[0]


def test_a_total_is_not_taken_for_amounts_nor_amounts_for_a_total(refusal):
    assert "set cumulative" in refusal(every(60, *range(5000, 5020)))
    assert "remove cumulative" in refusal(every(60, 9, 8, 7), cumulative=True)


def test_what_was_understood(read):
    content = "Zeit;Bezug (Wh)\n14.01.2026 00:00;1,5\n14.01.2026 01:00;2\n"
    assert read(content.encode("utf-16")).understood == (
        "data1.csv: utf-16, semicolons, rows 2 to 3; time 'Zeit', day first, in UTC; 'Bezug (Wh)' "
        "in Wh, decimal comma; step 60 min; covers 2026-01-14 00:00 to 2026-01-14 02:00 (UTC)"
    )
