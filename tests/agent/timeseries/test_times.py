"""Spellings of dates, zones and clock changes."""

from datetime import UTC, datetime, timedelta

import pytest

NOON = datetime(2026, 1, 14, 12, tzinfo=UTC)


def table(*times, header="time", unit="kW"):
    """The rows have the values 1, 2, 3 and so on."""
    return f"{header};{unit}\n" + "".join(f"{at};{n}\n" for n, at in enumerate(times, 1))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S+0000",
        "%Y-%m-%d %H:%M:%S +0000 UTC",
        "%Y-%m-%dT%H:%M+00:00[Europe/London]",
        "%Y/%m/%d %H:%M UTC",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y, %H:%M Uhr",
        "%d.%m.%Y %H.%M",
        "%d. %m. %Y %H:%M",
        "%d/%m/%Y %Hh%M",
        "%d-%m-%Y %H:%M",
        "%d/%m/%Y - %H:%M",
        "%H:%M %d/%m/%Y",
        "%m/%d/%y %I:%M %p",
        "%m/%d/%Y %I%p",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%b %d, %Y at %I:%M:%S %p",
        "%A, %B %dth %Y %H:%M",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%d janv. %Y à %H:%M",
        "%d de enero de %Y %H:%M",
        "%Y年%m月%d日 %H:%M",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d:%H%M",
        "%Y%m%d%H%M",
        "%Y%m%d%H",
    ],
)
def test_spellings(values, spelling):
    times = [(NOON + timedelta(hours=hour)).strftime(spelling) for hour in (-1, 0, 1)]
    assert values(table(*times), start=NOON) == [2, 3]


@pytest.mark.parametrize(
    "times",
    [
        ("1768348800", "1768352400"),
        ("1768348800000", "1768352400000"),
        ("46036", "46036,04167"),
        ("2026-01-13 24:00", "2026-01-14 01:00"),
        ("2026-01-14", "2026-01-14 01:00"),
        ("1/14/2026 12:00 AM", "1/14/2026 1:00 a.m."),
        ("2026-01-14T05:30+05:30", "2026-01-13T18:00-07:00"),
        ("2026-01-14 01:00 CET", "2026-01-14 02:00 GMT+1"),
        ("14.01.2026 00:00 - 14.01.2026 01:00", "14.01.2026 01:00 - 14.01.2026 02:00"),
        ("2026-01-14T00:00Z/2026-01-14T01:00Z", "2026-01-14T01:00Z/2026-01-14T02:00Z"),
        [f"14.01.2026 0{hour}:00-0{hour + 1}:00" for hour in range(5)],
    ],
)
def test_other_ways_to_write_midnight_and_one(values, times):
    assert values(table(*times)) == [1, 2]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Date;Time", "2026-01-14;00:00", "2026-01-14;1:00"),
        ("Time;Date", "00:00;2026-01-14", "01:00;2026-01-14"),
        ("Date;Time", "20260114;00:00", "20260114;01:00"),
        ("Date;Time", "2026-01-14;0000", "2026-01-14;0100"),
        ("Date;Hours", "2026-01-14;00 - 01", "2026-01-14;01 - 02"),
        ("Date;Hour", "2026-01-14;0", "2026-01-14;1"),
        ("Date;Slot", "2026-01-14;00:00-01:00", "2026-01-14;01:00-02:00"),
        ("Date;Start;End", "2026-01-14;00:00;00:59", "2026-01-14;01:00;01:59"),
        ("End;Start", "2026-01-14 01:00;2026-01-14 00:00", "2026-01-14 02:00;2026-01-14 01:00"),
        ("od;do", "2026-01-14 00:00;2026-01-14 01:00", "2026-01-14 01:00;2026-01-14 02:00"),
        ("von;bis", "14.01.2026 00:00;13.01.2026 01:00", "14.01.2026 01:00;14.01.2026 02:00"),
        ("Interval end", "2026-01-14 01:00", "2026-01-14 02:00"),
        ("Time (UTC+1)", "2026-01-14 01:00", "2026-01-14 02:00"),
        (
            "HourDK;HourUTC",
            "2026-01-14 01:00;2026-01-14 00:00",
            "2026-01-14 02:00;2026-01-14 01:00",
        ),
        ("Made;Time", "2026-02-01;2026-01-14 00:00", "2026-02-01;2026-01-14 01:00"),
    ],
)
def test_times_in_several_columns(values, header, first, second):
    assert values(table(first, second, header=header)) == [1, 2]


def test_two_unrelated_times_need_the_key(values, refusal):
    rows = ("2026-01-20 09:00;2026-01-14 00:00", "2026-01-21 09:00;2026-01-14 01:00")
    content = table(*rows, header="Sent;Taken")
    assert "set time_column to one of 'Sent', 'Taken'" in refusal(content)
    assert values(content, time_column="taken") == [1, 2]


def test_a_later_row_settles_the_order_of_day_and_month(values):
    content = table("06/07/2026 00:00", "06/07/2026 01:00", "06/13/2026 00:00")
    assert values(content, start="2026-06-07T00:00") == [1, 2]


def test_an_open_order_is_never_guessed(values, refusal):
    content = table("06/07/2026 00:00", "06/07/2026 01:00")
    message = refusal(content, start="2026-06-07T00:00")
    assert "row 2: '06/07/2026 00:00'" in message and "date_order" in message
    assert values(content, start="2026-07-06T00:00", date_order="dmy") == [1, 2]
    assert "row 3" in refusal(table("14/01/2026 00:00", "01/14/2026 01:00"))


def test_a_broken_time_is_refused_only_where_it_matters(values, refusal):
    times = [f"2026-01-14 0{hour}:00" for hour in range(6)]
    times[4] = "2026-01-14 44:00"
    assert values(table(*times)) == [1, 2]
    assert "row 6: '2026-01-14 44:00'" in refusal(table(*times), slots=6)


def test_stamps_at_the_end(values, read):
    content = table("2026-01-14 12:00", "2026-01-15 00:00")
    assert values(content, minutes=720, stamps="end") == [1, 2]
    assert values(table("2026-01-14 12:00", "2026-01-14 24:00"), minutes=720) == [1, 2]
    assert "set stamps" in read(content, start=NOON).warnings[0]


def test_the_zone_from_the_key_or_a_title(values):
    content = table("2026-01-14 01:00", "2026-01-14 02:00")
    assert values(content, timezone="Europe/Paris") == [1, 2]
    assert values("latitude;timezone\n48.8;Europe/Paris\n\n" + content) == [1, 2]


def test_a_zone_in_the_header_must_agree(values, refusal):
    content = table("2026-01-14 00:00", "2026-01-14 01:00", header="MTU (CET/CEST)")
    assert values(content, zone="Europe/Vienna") == [1, 2]
    assert "set timezone" in refusal(content)


AUTUMN = {"start": "2026-10-25T01:30", "zone": "Europe/Brussels", "minutes": 30, "slots": 6}
SPRING = {"start": "2026-03-29T01:00", "zone": "Europe/Brussels"}


def on(day, clocks):
    return table(*(f"{day} {clock}" for clock in clocks.split()))


def test_the_repeated_hour(values):
    content = on("2026-10-25", "01:30 02:00 02:30 02:00 02:30 03:00")
    assert values(content, **AUTUMN) == [1, 2, 3, 4, 5, 6]
    interleaved = on("2026-10-25", "01:30 02:00 02:00 02:30 02:30 03:00")
    assert values(interleaved, **AUTUMN) == [1, 2, 4, 3, 5, 6]
    newest_first = on("2026-10-25", "03:00 02:30 02:00 02:30 02:00 01:30")
    assert values(newest_first, **AUTUMN) == [6, 5, 4, 3, 2, 1]


@pytest.mark.parametrize("change", ["02:00", "03:00"])
def test_the_repeated_hour_stamped_at_the_end(values, change):
    content = on("2026-10-25", f"02:00 02:30 {change} 02:30 03:00 03:30")
    assert values(content, stamps="end", **AUTUMN) == [1, 2, 3, 4, 5, 6]


def test_the_skipped_hour(values):
    assert values(on("2026-03-29", "01:00 03:00 04:00"), **SPRING) == [1, 2]
    assert values(on("2026-03-29", "01:00 02:00 04:00"), **SPRING) == [1, 2]
    padded = on("2026-03-29", "01:00 02:00 03:00").replace(";2\n", ";0\n")
    assert values(padded, **SPRING) == [1, 3]


def test_a_file_that_ignores_summer_time(read, refusal):
    content = on("2026-03-29", "01:00 02:00 03:00 04:00 05:00 06:00")
    assert "set timezone" in refusal(content, **SPRING)
    later = read(content, start="2026-03-29T05:00", zone="Europe/Brussels")
    assert "set timezone" in later.warnings[0]


@pytest.mark.parametrize(("day", "hours"), [("01-14", 24), ("03-29", 23), ("10-25", 25)])
def test_hours_numbered_from_one(values, day, hours):
    content = table(*(f"2026-{day};{hour + 1}" for hour in range(hours)), header="Fecha;Hora")
    found = values(content, start=f"2026-{day}T00:00", zone="Europe/Madrid", slots=hours)
    assert found == list(range(1, hours + 1))


def test_a_daily_value_on_a_long_day(values):
    content = "date,kWh\n2026-10-24,24\n2026-10-25,50\n2026-10-26,24\n"
    assert values(content, **AUTUMN) == [2] * 6
