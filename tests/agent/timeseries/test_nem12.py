import pytest

BRISBANE = {"zone": "Australia/Brisbane", "minutes": 30}


def channel(suffix="E1", nmi="6000000001", unit="KWH", minutes=30):
    return f"200,{nmi},E1B1,{suffix},{suffix},N1,12345,{unit},{minutes},\n"


def day(*first, date="20260114", count=48, quality="A", updated="20260115040000"):
    cells = [*first, *[0] * (count - len(first))]
    return f"300,{date},{','.join(map(str, cells))},{quality},,,{updated},\n"


ONE = channel() + day(0.5, 1.5, 1)
TWO = ONE + channel("B1") + day(4, 4)


@pytest.mark.parametrize(
    "content",
    [
        ONE,
        f"100,NEM12,202601150400,FROM,TO\n{ONE}500,O,S1,20260115,\n900\n",
        ONE.replace(",", ";").replace(".", ","),
        "Your meter data\n\n" + ONE.lower(),
        channel(unit="Wh") + day(500, 1500),
        channel(minutes=15) + day(0.25, 0.25, 1, 0.5, count=96),
        ONE + day("x", date="20260116"),
    ],
)
def test_the_same_day_written_another_way(values, content):
    assert values(content, **BRISBANE) == [1, 3]


def test_market_time_has_no_summer_time(values):
    assert values(ONE, start="2026-01-14T01:00", zone="Australia/Sydney", minutes=30) == [1, 3]


def test_channels_are_chosen_and_added(values, refusal):
    message = refusal(TWO, **BRISBANE)
    assert "'E1' (import), 'B1' (export)" in message and "column = 'E1'" in message
    assert values(TWO, column="b1", **BRISBANE) == [8, 8]
    three = TWO + channel("E2", minutes=15) + day(1, 1, count=96)
    assert "column = ['E1', 'E2']" in refusal(three, **BRISBANE)
    assert values(three, column=["E1", "E2"], **BRISBANE) == [5, 3]


def test_one_of_several_connections(values, refusal):
    content = ONE + channel(nmi="6000000002") + day(2, 2)
    assert "where = { NMI" in refusal(content, **BRISBANE)
    assert values(content, where={"NMI": 6000000002}, **BRISBANE) == [4, 4]


def test_the_latest_version_of_a_day_counts(read):
    reading = read(channel() + day(2, 2, updated="20260120000000") + day(9, 9), **BRISBANE)
    assert reading.values.tolist() == [4, 4] and "row 3 is replaced" in reading.warnings[0]


def test_a_null_interval_is_a_gap_and_not_0(read):
    content = channel() + day(1, 0, 2, quality="V") + "400,1,1,A,,\n400,2,2,N,,\n400,3,48,A,,\n"
    reading = read(content, **BRISBANE)
    assert reading.values.tolist() == [2, 3] and "filled a gap" in reading.warnings[0]


def test_another_year(values):
    assert values(ONE, start="2030-01-14T00:00", year=2026, **BRISBANE) == [1, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (channel() + day(1, count=47), "row 2 has 47 values"),
        (channel() + day("x"), "row 2 has 'x'"),
        (channel() + day(1, date="01/02/2026"), "write it as 20260114"),
        (channel(minutes=7) + day(1), "'7' is no interval"),
        (channel("Q1", unit="kVArh") + day(1), "no unit of real energy"),
        (channel() + day(1, quality="N"), "has no values"),
        ("100,NEM13,202601150400,FROM,TO\n250,6000000001\n", "NEM13"),
    ],
)
def test_faults_are_named(refusal, content, cause):
    assert cause in refusal(content, **BRISBANE)
