"""A column of values with no dates."""

import pytest

FLOW = "     0\n    60\n   120\n    20\n"
QUARTERS = {"minutes": 15, "slots": 4}


def test_the_messages_lead_to_the_litres_of_a_flow(values, refusal):
    assert "set step_minutes" in refusal(FLOW, "volume", **QUARTERS)
    assert "L_per_h" in refusal(FLOW, "volume", step_minutes=15, **QUARTERS)
    assert values(FLOW, "volume", step_minutes=15, unit="L/h", **QUARTERS) == [0, 15, 30, 5]
    assert values(FLOW, "volume", step_minutes=15, unit="L", slots=1) == [200]


@pytest.mark.parametrize(
    "content",
    [
        "kW\n1.5\n2\n3\n4\n",
        "kW\n1,5\n2,0\n3,0\n4,0\n",
        "kW\n\n1.5\n\n2\n\n3\n\n4\n",
        "Profile\nExported,2026-02-01\n\nkW\n1.5\n2\n3\n4\nTotal,10.5\n",
        ",kW\n0,1.5\n1,2\n2,3\n3,4\n",
        "time;kW\n00:00;1,5\n01:00;2\n02:00;3\n",
        "W\n1500\n2000\n45000\n45001\n45002\n",
    ],
)
def test_the_same_column_saved_another_way(values, content):
    assert values(content, step_minutes=60) == [1.5, 2]


def test_a_comma_that_may_be_a_separator_needs_the_key(values, refusal):
    keys = {"step_minutes": 60, "unit": "kW"}
    assert "decimal to ','" in refusal("4,5\n2,0\n", **keys)
    assert values("4,5\n2,0\n", decimal=",", **keys) == [4.5, 2]


def test_rows_count_from_the_horizons_midnight_or_from_start(values):
    content = "kW\n1\n2\n3\n4\n"
    late = {"start": "2026-07-01T02:00", "zone": "Asia/Tokyo"}
    assert values(content, step_minutes=60, **late) == [3, 4]
    assert values(content, step_minutes=60, first_row="2026-07-01T01:00", **late) == [2, 3]


def test_a_start_that_is_in_doubt_is_asked_for(values, refusal):
    year = "kW\n" + "".join(f"{day % 50}\n" for day in range(365))
    assert "set start" in refusal(year, step_minutes=1440)
    assert values(year, step_minutes=1440, first_row="2026-01-01") == [13, 13]
    assert "set start" in refusal("time,kW\n06:00,1\n07:00,2\n", step_minutes=60)


def test_a_missing_row_never_shifts_the_rest(read, refusal):
    assert "row 4 has no value" in refusal("kW\n1\n2\n\n4\n", step_minutes=60)
    assert read("kW\n1\n2\nNA\n4\n", step_minutes=60, slots=4).values.tolist() == [1, 2, 3, 4]
    assert "row 3: 'x'" in refusal("kW\n1\nx\n3\n4\n", step_minutes=60)


def test_a_table_with_dates_takes_no_step(refusal):
    content = "time,kW\n2026-01-14 00:00,1\n2026-01-14 01:00,2\n"
    assert "remove step_minutes" in refusal(content, step_minutes=60)
