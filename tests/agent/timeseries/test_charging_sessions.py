from datetime import UTC, datetime

import pytest

from peakmesh_agent.timeseries.files.sessions import ChargingSession, read_sessions
from peakmesh_agent.timeseries.files.spec import SessionTable
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError

HORIZON = Horizon(start="2026-01-14T12:00", timezone="Europe/Oslo", slot_minutes=60, slots=24)
HEADER = "arrival,departure,kWh\n"
EVENING = "2026-01-14 18:00,2026-01-15 06:00,12\n"


def utc(day, hour):
    return datetime(2026, 1, day, hour, tzinfo=UTC)


@pytest.fixture
def sessions(tmp_path, save):
    return lambda text, **keys: read_sessions(
        SessionTable(file=save(text), **keys), tmp_path, HORIZON
    )


@pytest.mark.parametrize(
    "content",
    [
        HEADER + EVENING,
        HEADER + EVENING + "Total,,12\n",
        "id;Start_plugin;Start_plugin_hour;End_plugout;End_plugout_hour;El_kWh;Duration_hours\n"
        "1;14.01.2026 18:00;18;15.01.2026 06:00;6;12,0;12\n",
        "arrival,departure,requested_energy (kWh),delivered_energy (kWh),estimated_departure\n"
        "2026-01-14 09:00-08:00,2026-01-14 21:00-08:00,20,12,2026-01-14 20:00-08:00\n",
        "connectionTime,doneChargingTime,disconnectTime,kWhDelivered\n"
        "2026-01-14T17:00Z,2026-01-14T19:00Z,2026-01-15T05:00Z,12\n",
        "Start Date,Start Time,End Date,End Time,Energy (Wh)\n"
        "1/14/26,6:00 PM,1/15/26,6:00 AM,12000\n",
        "Date,From,To,kWh\n2026-01-14,18:00,06:00,12\n",
        "UTCTransactionStart,UTCTransactionStop,kWh\n2026-01-14 17:00,2026-01-15 05:00,12\n",
        "start,stop,kWh\n1768410000,1768453200,12\n",
    ],
)
def test_the_columns_are_found(sessions, content):
    found = sessions(content)
    assert found.stays == [ChargingSession(2, utc(14, 17), utc(15, 5), 12, 7.4)]
    assert found.warnings == []


def test_stays_are_cut_at_the_ends_of_the_horizon(sessions):
    found = sessions(
        HEADER
        + "2026-01-13 10:00,2026-01-14 12:00,5\n"
        + "2026-01-14 09:00,2026-01-14 13:00,8\n"
        + "2026-01-15 10:00,2026-01-15 14:00,6\n"
        + "2026-01-15 12:00,2026-01-15 14:00,5\n"
    )
    assert found.stays == [
        ChargingSession(3, utc(14, 11), utc(14, 12), 2, 7.4),
        ChargingSession(4, utc(15, 9), utc(15, 11), 3, 7.4),
    ]
    assert "1 arrive, for 6.00 kWh; 1 of them leave after the end; 1 more" in found.understood


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("2026-01-14 18:00,NA,3", "row 2 has no departure"),
        (",2026-01-14 18:00,3", "row 2 has no arrival"),
        ("2026-01-14 18:00,2026-01-14 19:00,", "row 2 has no energy"),
        ("2026-01-14 18:00,2026-01-14 18:00,0", "row 2 lasts no time"),
    ],
)
def test_incomplete_rows_are_skipped_with_a_warning(sessions, row, warning):
    found = sessions(f"{HEADER}{row}\n{EVENING * 3}")
    assert [stay.row for stay in found.stays] == [3, 4, 5]
    assert warning in found.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEADER + "2026-01-14 18:00,2026-01-14 06:00,3", "row 2: the departure .* is before"),
        (HEADER + EVENING * 3 + "2026-01-14 18:00,2026-01-44 06:00,3", "row 5: .* is not a date"),
        (HEADER + EVENING.replace(",12", ",-12"), "row 2: '-12' under 'kWh' is negative"),
        (HEADER + EVENING.replace("2026", "2025"), "arrivals cover 2025-01-14 18:00"),
        ("arrival,departure,energy\n" + EVENING, "set unit to one of Wh, kWh, MWh"),
        ("arrival,kWh\n2026-01-14 18:00,3", "set departure_column"),
        ("in,out,a kWh,b kWh\n" + EVENING.replace(",12", ",1,2"), "set energy_column"),
    ],
)
def test_refusals(sessions, content, cause):
    with pytest.raises(InputError, match=cause):
        sessions(content)


def test_the_power_of_a_charger(sessions):
    content = "arrival,departure,kWh,peak (W)\n2026-01-14 18:00,2026-01-14 19:00,11,22000\n"
    assert sessions(content, power_column="peak").stays[0].power_max_kw == 22
    assumed, given = sessions(content), sessions(content, power_max_kw=3.6)
    assert assumed.stays[0].power_max_kw == 11 and "set power_max_kw" in assumed.warnings[0]
    assert given.stays[0].power_max_kw == 3.6 and "more energy than" in given.warnings[0]


def test_where_and_repeated_ids(sessions):
    content = f"id,garage,{HEADER}1,A,{EVENING}1,A,{EVENING}2,B,{EVENING}"
    assert [stay.row for stay in sessions(content, where={"garage": "a"}).stays] == [2, 3]
    assert [stay.row for stay in sessions(content, id_column="id").stays] == [2, 4]
