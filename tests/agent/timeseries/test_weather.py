"""Weather formats, zones in titles, and one year standing for another."""

from datetime import datetime, timedelta

import pytest


def epw(*days):
    """The temperature is the day of the month, plus a hundredth for each hour."""
    rows = [
        f"{1990 + month},{month},{day},{hour},0,?9,{day + hour / 100},-5\n"
        for month, day in days
        for hour in range(1, 25)
    ]
    return "LOCATION,Denver,CO,USA,TMY3,1,39.8,-104.6,-7.0,1650\nDATA PERIODS,1,1\n" + "".join(rows)


WEATHER = {"quantity": "temperature", "suffix": ".epw", "zone": "America/Denver"}


def test_a_typical_year_is_any_year_in_standard_time(values):
    assert values(epw((1, 14)), start="2026-01-14T12:00", **WEATHER) == [14.12, 14.13]
    assert values(epw((7, 14)), start="2031-07-14T12:00", **WEATHER) == [14.11, 14.12]
    assert values(epw((1, 14)), start="2026-01-14T12:00", column="dew", **WEATHER) == [-5, -5]


def test_a_leap_day_repeats_the_day_before(values):
    assert values(epw((2, 28), (3, 1)), start="2028-02-29T12:00", **WEATHER) == [28.12, 28.13]


def test_weather_that_does_not_fit_is_refused(refusal):
    assert "covers 2026-01-14" in refusal(epw((1, 14)), start="2026-08-01T00:00", **WEATHER)
    assert "row 3" in refusal(epw((1, 44)), **WEATHER)
    assert "not power" in refusal(epw((1, 14)), suffix=".epw")


def test_an_epw_file_from_pvgis_is_in_utc_whatever_its_location(values):
    content = epw((1, 14)).replace("DATA", "COMMENTS 2,Irradiance Time Offset (h):-0.8\nDATA")
    found = values(content, "temperature", suffix=".epw", start="2026-01-14T12:00Z")
    assert found == [14.13, 14.14]


def tmy3(*days, title='700001,"FIELD, NORTH",NC,-5.0,36.1,-79.9,273\n'):
    """The temperature is the day of the month, plus a hundredth for each hour."""
    header = "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),Dry-bulb (C),Dew-point (C)\n"
    rows = [
        f"{day},{hour:02}:00,{hour},{int(day[3:5]) + hour / 100:.2f},-5\n"
        for day in days
        for hour in range(1, 25)
    ]
    return title + header + "".join(rows)


NEW_YORK = {"quantity": "temperature", "zone": "America/New_York"}


@pytest.mark.parametrize("year", [1981, 2026, 2028])
def test_tmy3_is_any_year_in_the_standard_time_of_its_title(values, year):
    assert values(tmy3("07/04/1981"), start=f"{year}-07-04T12:00", **NEW_YORK) == [4.11, 4.12]
    assert values(tmy3("01/04/1981"), start=f"{year}-01-04T12:00", **NEW_YORK) == [4.12, 4.13]


def test_tmy3_joins_months_of_different_years(values):
    content = tmy3("02/28/1988", "03/01/1979")
    assert values(content, start="2026-03-01T00:00", **NEW_YORK) == [28.24, 1.01]
    assert values(content, start="2028-02-29T12:00", **NEW_YORK) == [28.12, 28.13]


def test_tmy3_sun_is_that_of_the_hour_before_its_stamp(values):
    found = values(tmy3("01/14/1981"), "ratio", column="GHI", start="2026-01-14T12:00-05:00")
    assert found == [13, 14]


def test_tmy3_without_its_title_needs_the_zone(values, refusal):
    content = tmy3("07/04/1981", title="")
    assert "set timezone" in refusal(content, start="2026-07-04T12:00", **NEW_YORK)
    found = values(content, start="2026-07-04T12:00", timezone="Etc/GMT+5", **NEW_YORK)
    assert found == [4.11, 4.12]


def hours(first, count, spelling="%Y-%m-%d %H:%M"):
    """The value is the day of the month, plus a hundredth for each hour."""
    times = [datetime.fromisoformat(first) + timedelta(hours=hour) for hour in range(count)]
    return "".join(f"{at.strftime(spelling)},{at.day + at.hour / 100:.2f}\n" for at in times)


PVGIS_TITLE = "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\n"
ROME = {"quantity": "temperature", "zone": "Europe/Rome"}


def test_a_pvgis_typical_year_wraps_round_at_new_year(values):
    body = hours("2018-01-01", 24, "%Y%m%d:%H%M") + hours("2007-12-31", 24, "%Y%m%d:%H%M")
    content = f"{PVGIS_TITLE}month,year\n1,2018\n12,2007\ntime(UTC),T2m\n{body}\nT2m: air\n"
    assert values(content, start="2027-01-01T00:00", **ROME) == [31.23, 1.00]


def test_pvgis_real_years_are_in_utc_and_are_moved_only_on_request(values, refusal):
    body = hours("2019-07-04", 24, "%Y%m%d:%H%M").replace("\n", ",500\n")
    content = f"{PVGIS_TITLE}time,T2m,P\n{body}"
    assert values(content, start="2019-07-04T12:00", **ROME) == [4.10, 4.11]
    assert values(content, start="2019-07-04T12:00") == [0.5, 0.5]
    assert "set year = 2019" in refusal(content, start="2026-07-04T12:00", **ROME)
    assert values(content, start="2026-07-04T12:00", year=2019, **ROME) == [4.10, 4.11]


@pytest.mark.parametrize("under_times", ["", "UTC", "Units"])
def test_pvgis_is_recognised_with_an_added_row_of_units(values, under_times):
    body = hours("2019-07-04", 24, "%Y%m%d:%H%M").replace("\n", ",3\n")
    content = f"{PVGIS_TITLE}time,T2m,P\n{under_times},°C,kW\n{body}"
    assert values(content, start="2019-07-04T12:00", **ROME) == [4.10, 4.11]
    assert values(content, start="2019-07-04T12:00") == [3, 3]


def test_nsrdb_takes_the_zone_of_its_rows(values):
    title = "Source,Latitude,Time Zone,Local Time Zone\nNSRDB,36.1,0,-5\n"
    body = hours("2020-07-04", 24, "%Y,%m,%d,%H,%M")
    content = f"{title}Year,Month,Day,Hour,Minute,Temperature\n{body}"
    assert values(content, start="2020-07-04T12:00", **NEW_YORK) == [4.16, 4.17]


def test_open_meteo_keeps_one_offset_all_year(values):
    title = "latitude,utc_offset_seconds,timezone\n45.1,3600,Europe/Rome\n\n"
    content = f"{title}time,temperature_2m (°C)\n{hours('2026-07-04', 24)}"
    assert values(content, start="2026-07-04T12:00", **ROME) == [4.11, 4.12]


@pytest.mark.parametrize(
    ("title", "first"),
    [
        ("Time zone: UTC", 4.10),
        ("# All times are in UTC.", 4.10),
        ("Timezone,UTC-05:00", 4.05),
        ("Station,Time zone,Height\nNorth,-5,20", 4.05),
        ("TZ: GMT+5:30", 4.155),
        ("Time zone: Europe/London", 4.11),
        ("Time zone: CET", 4.12),
        ("Time zone: (UTC+01:00) Berlin", 4.12),
        ("Exported 2026-08-01 10:00 UTC", 4.12),
    ],
)
def test_the_zone_in_a_title(values, title, first):
    content = f"{title}\ntime,C\n{hours('2026-07-04', 24)}"
    assert values(content, start="2026-07-04T12:00", slots=1, **ROME) == [first]


def test_a_title_that_leaves_summer_time_open_is_never_passed_over(read, refusal):
    table = f"\ntime,C\n{hours('2026-07-04', 24)}"
    reading = read("Time zone: UTC+1" + table, start="2026-07-04T12:00", **ROME)
    assert reading.values[0] == 4.11 and "set timezone to 'Europe/Rome'" in reading.warnings[0]
    assert "set timezone" in refusal("Time zone: EST" + table, start="2026-07-04T12:00", **ROME)


def test_one_of_several_years_is_chosen_and_runs_on_into_the_next(values, refusal):
    content = "time,C\n" + hours("2022-12-01", 24 * 400).replace(
        "2023-01-01 00:00,1.00", "2023-01-01 00:00,9"
    )
    new_year = {"quantity": "temperature", "start": "2030-12-31T23:00"}
    assert values(content, year=2022, **new_year) == [31.23, 9]
    assert values(content, year=2023, **new_year) == [31.23, 1]
    assert "set year to one of 2022, 2023, 2024" in refusal(content, year="any", **new_year)
    assert "no values for the year 2019" in refusal(content, year=2019, **new_year)


def test_a_gap_between_months_of_different_years_suggests_the_year(values, refusal):
    content = "time,C\n" + hours("2030-01-04", 24) + hours("2011-07-04", 24)
    assert "set year = 2011" in refusal(content, start="2026-07-04T12:00", **ROME)
    assert values(content, start="2026-07-04T12:00", year="any", **ROME) == [4.12, 4.13]
