"""Hints that lead to the right rows, and empty cells that mean 0."""

import re
import tomllib

import pytest

DAY = {"slots": 8}


def meter(night, day, export_night, export_day, status="Read"):
    """Eight hours, of which the middle four are by day. The third has no value."""
    rows = ["time;Register;Volume;Unit;Status"]
    for hour in range(8):
        drawn, fed = (day, export_day) if 2 <= hour < 6 else (night, export_night)
        volume = f";kWh;{status}" if hour == 2 else f"{hour % 3 + 1};kWh;Read"
        rows += [
            f"2026-01-14 0{hour}:00;{drawn};{volume}",
            f"2026-01-14 0{hour}:00;{fed};0;kWh;Read",
        ]
    return "\n".join(rows)


def hints(message):
    return [tomllib.loads(hint)["where"] for hint in re.findall(r"where = \{.*?\}", message)]


LABELS = [
    ("Afname Nacht", "Afname Dag", "Injectie Nacht", "Injectie Dag"),
    ("Night import", "Day import", "Night export", "Day export"),
    ("OBIS 1.8.2", "OBIS 1.8.1", "OBIS 2.8.2", "OBIS 2.8.1"),
    ("Low", "High", "Solar", "Solar"),
]


@pytest.mark.parametrize("labels", LABELS)
def test_each_hint_keeps_all_registers_of_one_series(values, refusal, labels):
    content = meter(*labels, status="No consumption")
    drawn, fed = hints(refusal(content, **DAY))
    assert values(content, where=drawn, **DAY) == [1, 2, 0, 1, 2, 3, 1, 2]
    assert values(content, where=fed, **DAY) == [0] * 8


@pytest.mark.parametrize("register", ["Afname Nacht", "Afname Dag"])
def test_one_register_of_two_is_not_to_be_filled_in(refusal, register):
    message = refusal(meter(*LABELS[0]), where={"Register": register}, **DAY)
    assert hints(message) == [{"Register": "Afname*"}]
    assert "max_gap_minutes" not in message


def test_a_long_name_in_a_hint_can_be_pasted(values, refusal):
    names = [f"sensor.{'long_' * 15}{end}" for end in "ab"]
    rows = [
        f"{name},{at},2026-01-14T0{hour}:00Z" for at, name in enumerate(names) for hour in (0, 1)
    ]
    content = "entity_id,kW,time\n" + "\n".join(rows)
    assert values(content, where=hints(refusal(content))[1]) == [1, 1]


@pytest.mark.parametrize("status", ["Geen verbruik", "Pas de consommation", "KEIN VERBRAUCH"])
def test_an_empty_cell_is_0_where_the_file_says_so(read, status):
    reading = read(meter(*LABELS[0], status=status), where={"Register": "Afname*"}, **DAY)
    assert reading.values[2] == 0 and "0 where empty" in reading.understood


def test_an_empty_cell_is_otherwise_0_only_where_the_user_says_so(read, values):
    content = meter(*LABELS[0], status="No data")
    keys = {"where": {"Register": "Afname*"}, **DAY}
    reading = read(content, **keys)
    assert reading.values[2] == 1.5 and "set empty = 0" in reading.warnings[0]
    assert values(content, empty=0, **keys) == [1, 2, 0, 1, 2, 3, 1, 2]


def test_a_value_that_is_unavailable_is_not_empty(read):
    cells = ["2", "-", "2", "unavailable", "4"]
    rows = [f"2026-01-14 0{hour}:00,{cell}" for hour, cell in enumerate(cells)]
    reading = read("time,kW\n" + "\n".join(rows), empty=0, slots=5)
    assert reading.values.tolist() == [2, 0, 2, 3, 4] and "filled a gap" in reading.warnings[0]
