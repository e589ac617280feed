"""Decimal marks and units."""

import pytest


def table(first, second, header="kW", separator=";"):
    rows = [("time", header), ("2026-01-14 00:00", first), ("2026-01-14 01:00", second)]
    return "".join(f'{time}{separator}"{cell}"\n' for time, cell in rows)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("1234,5", "-2"),
        ("1.234,5", "−2,000"),
        ("1,234.5", "(2)"),
        ("1 234,50", "2-"),
        ("1\u202f234,5", "-2,"),
        ("1'234.5", "-2.0"),
        ("1.2345E+03", "-2e0"),
        ("+1234.5 kW", "-2 kW"),
    ],
)
def test_spellings(values, first, second):
    assert values(table(first, second)) == [1234.5, -2]


def test_three_decimals_follow_the_separator(values):
    assert values(table("1,234", "2,500")) == [1.234, 2.5]
    assert values(table("1.234", "2.500", separator=",")) == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "decimal"),
    [
        (table("1.234", "987"), ","),
        (table("1,234", "987"), "."),
        (table("1,234", "987", separator=","), "."),
        (table("1,234", "987", separator="\t"), "."),
    ],
)
def test_a_mark_that_may_group_thousands_needs_the_key(values, refusal, content, decimal):
    message = refusal(content)
    assert "row 2" in message and "set decimal" in message
    assert values(content, decimal=decimal) == [1234, 987]


def test_mixed_marks_and_words_are_refused(refusal):
    assert "set decimal" in refusal(table("1.5", "2,5"))
    assert "row 3: 'two' under 'kW' is not a number" in refusal(table("1", "two"), column="kW")
    assert "mixes the units" in refusal(table("1 kW", "2 W"))


@pytest.mark.parametrize(
    ("header", "quantity", "expected"),
    [
        ("Power [W]", "power", 0.05),
        ("power_w", "power", 0.05),
        ("L1 (MW)", "power", 50_000),
        ("USAGE KWH", "power", 50),
        ("usage_k_wh", "power", 50),
        ("Usage (kW·h)", "power", 50),
        ("ConsumptionkWh", "power", 50),
        ("Energy (Wh) w/o tax", "power", 0.05),
        ("kilowatt hours", "power", 50),
        ("Price [€/MWh]", "price", 0.05),
        ("EUR/kWh", "price", 50),
        ("price_eur_mwh", "price", 0.05),
        ("Price per kWh", "price", 50),
        ("Preis (ct/kWh)", "price", 0.5),
        ("Temp (°F)", "temperature", 10),
        ("temperature_2m (°C)", "temperature", 50),
        ("degC", "temperature", 50),
        ("Weight (%)", "ratio", 0.5),
        ("COP", "ratio", 50),
        ("Draw (m³)", "volume", 50_000),
    ],
)
def test_units_in_headers(values, header, quantity, expected):
    assert values(table(50, 50, header), quantity) == [expected] * 2


@pytest.mark.parametrize("header", ["Value", "€/kWh", "W/m²", "kVArh", "mW", "°C", "kW or kWh"])
def test_a_power_with_no_clear_unit_is_asked_for(refusal, header):
    assert "set unit to one of W, kW" in refusal(table(1, 2, header))


def test_a_unit_in_a_column_of_labels(values):
    content = "time,Value,Type\n2026-01-14 00:00,500,Import (W)\n2026-01-14 01:00,250,Import (W)\n"
    assert values(content) == [0.5, 0.25]


def test_the_key_wins_over_the_header_but_says_so(read, refusal):
    reading = read(table(1000, 2000), unit="w")
    assert reading.values.tolist() == [1, 2]
    assert "in kW, but it is read in W" in reading.warnings[0]
    assert "no unit of power" in refusal(table(1, 2), unit="C")
