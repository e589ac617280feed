"""Separators, title rows, shapes, workbooks and the choice of columns and rows."""

import io
import random
import zipfile
from contextlib import suppress
from datetime import date, datetime, time

import openpyxl
import pytest

from peakmesh_agent.timeseries.files import workbook as workbook_reader
from peakmesh_agent.timeseries.files.loader import load_file
from peakmesh_agent.timeseries.files.spec import FileSeries
from peakmesh_protocol.errors import InputError

BODY = "2026-01-14 00:00,1.5\n2026-01-14 01:00,2\n"
PLAIN = "time,kW\n" + BODY


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", " | "),
        PLAIN.upper(),
        PLAIN.replace("\n", ",,\r\n,,,\r\n\r\n"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        '"time", "kW"\n"2026-01-14 00:00", "1.5"\n"2026-01-14 01:00",="2"',
        '\nName,A User\nAddress,"1 Street; Town"\nExported,2026-02-01 10:00\n\n' + PLAIN,
        "2026-02-01 10:00\n" + PLAIN,
        "Id,From,To\n7,14/01/2026,15/01/2026\n" + PLAIN,
        PLAIN + "\nTotal,3.5\nEnd of report\n",
        "time,power\n,kW\n" + BODY,
        "time,kW\nTotal,3.5\n" + BODY,
        "time,kW\n2026-01-14 00:00,1.5\ntime,kW\n2026-01-14 01:00,2\n",
        "time,kW\n2026-01-14 01:00,2\n2026-01-14 00:00,1.5\n",
        'time,kW,note\n2026-01-14 00:00,1.5,"two\nlines"\n2026-01-14 01:00,2\n',
        ",time,meter id,cost ($),kW\n0,2026-01-14 00:00,77,3,1.5\n1,2026-01-14 01:00,77,4,2\n",
        "Year,Month,Day,Hour,Minute,kW\n2026,1,14,0,0,1.5\n2026,1,14,1,0,2\n",
    ],
)
def test_the_same_table_saved_another_way(values, content):
    assert values(content) == [1.5, 2]


def test_no_header(values):
    assert values(BODY, unit="kW") == [1.5, 2]
    assert values(BODY, unit="kW", column="column 2") == [1.5, 2]


def test_a_second_table_is_left_alone(read):
    reading = read(PLAIN + "time,therms\n2026-01-14 00:00,9\n")
    assert reading.values.tolist() == [1.5, 2]
    assert "row 4 heads another table" in reading.warnings[0]


@pytest.mark.parametrize(
    "labels",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{(hour + 1) % 24:02}:00" for hour in range(24)],
        [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)],
        [f"H{hour + 1}" for hour in range(24)],
    ],
)
def test_a_row_for_each_day(values, labels):
    hours = [5, 3, 4] * 8
    content = f"Date,{','.join(labels)},Total\n2026-01-14,{','.join(map(str, hours))},96\n"
    assert values(content, unit="kWh", slots=24) == hours


TWO = "time,Import A (kW),Import B (W)\n2026-01-14 00:00,1,500\n2026-01-14 01:00,2,250\n"


def test_columns_by_prefix_and_summed(values):
    assert values(TWO, column=" import a") == [1, 2]
    assert values(TWO, column=["Import A", "Import B"], scale=-2) == [-3, -4.5]


def test_columns_that_take_turns_are_summed(values):
    content = "time,day kW,night kW\n2026-01-14 00:00,,1\n2026-01-14 01:00,2,\n"
    assert values(content, column=["day", "night"]) == [1, 2]


def test_an_unclear_column_is_asked_for(refusal):
    assert "set column to one of 'Import A (kW)', 'Import B (W)'" in refusal(TWO)
    message = refusal(TWO, column="Import")
    assert "'column 2' for 'Import A (kW)', 'column 3' for 'Import B (W)'" in message
    assert "has no column 'Export'" in refusal(TWO, column="Export")


REGISTERS = """time;Register;Volume;Unit
2026-01-14 00:00;Offtake Night;1;kWh
2026-01-14 00:00;Injection Night;0;kWh
2026-01-14 01:00;Offtake Day;2;kWh
2026-01-14 01:00;Injection Day;0;kWh
"""


def test_where_keeps_one_register(values, refusal):
    assert values(REGISTERS, where={"register": "offtake*"}) == [1, 2]
    assert values(REGISTERS, where={"Register": ["Offtake Day", "Offtake Night"]}) == [1, 2]
    assert "where" in refusal(REGISTERS)
    assert "'Offtake Night', 'Injection Night'" in refusal(REGISTERS, where={"Register": "Gas"})


def test_sensors_that_never_share_a_time_are_still_told_apart(refusal):
    rows = [
        f"{name},1,2026-01-14T0{hour}:0{minute}Z"
        for minute, name in enumerate("abc")
        for hour in range(3)
    ]
    message = refusal("entity_id,state,last_changed\n" + "\n".join(rows), unit="W")
    assert "3 series" in message and "'a', 'b', 'c'" in message and "where" in message


def test_a_replaced_meter_is_one_series(values):
    rows = [f"2026-01-14 0{hour}:00,M{hour // 2},{hour}" for hour in range(4)]
    assert values("time,meter,kW\n" + "\n".join(rows), slots=4) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("time,kW\n", "only one row"),
        ("1.5\n2\n", "no column of dates"),
        ("<html><table>", "HTML"),
        (PLAIN.replace("1.5", "1,5"), "row 2 has more cells than the header"),
        (PLAIN.replace("1.5", '"1.5') + BODY, "row 2 has a quote that is not closed"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx or CSV"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
    ],
)
def test_what_is_no_table_is_refused(refusal, content, cause):
    assert cause in refusal(content)


def test_hostile_text_is_quoted_and_cut_short(refusal):
    message = refusal(PLAIN.replace("kW", "\x1b[2J=cmd|<b>" + "x" * 5000))
    assert "\x1b" not in message and len(message) < 300


def test_mangled_files_never_crash(read):
    chance = random.Random(1)
    pieces = ["", ",", ";", "\n", '"', "-", ":", "0", "99", ".", "NA", " ", "e9", "/", "²"]
    for _ in range(300):
        text = list(chance.choice([PLAIN, TWO, REGISTERS]))
        for _ in range(chance.randint(1, 4)):
            text[chance.randrange(len(text))] = chance.choice(pieces)
        with suppress(InputError):
            read("".join(text), unit="kWh", cumulative=chance.random() < 0.3)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


SHEET = [["time", "kW"], [datetime(2026, 1, 14), 1.234], [datetime(2026, 1, 14, 1), "2,5"]]


def test_a_workbook_with_a_cover_sheet_and_numbers_as_text(values):
    assert values(workbook(Cover=[["Report"]], Data=SHEET), suffix=".xlsx") == [1.234, 2.5]


def test_a_workbook_with_date_and_time_apart(values):
    rows = [["Date", "Time", "kW"], *([date(2026, 1, 14), time(hour), hour] for hour in (0, 1))]
    assert values(workbook(Data=rows), suffix=".xlsx") == [0, 1]


def test_several_sheets_need_the_key(values, refusal):
    content = workbook(Gas=SHEET[:2], Power=SHEET)
    assert "set sheet to one of 'Gas', 'Power'" in refusal(content, suffix=".xlsx")
    assert values(content, suffix=".xlsx", sheet="power") == [1.234, 2.5]


def test_a_workbook_that_unpacks_too_large_is_refused(refusal):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/sheet.xml", bytes(workbook_reader.MAX_UNPACKED_BYTES + 1))
    assert "bytes unpacked" in refusal(data.getvalue(), suffix=".xlsx")


def test_a_file_is_parsed_again_only_when_it_changes(tmp_path, save):
    spec = FileSeries(file=save(PLAIN))
    table = load_file(spec, tmp_path)
    assert load_file(spec, tmp_path) is table
    (tmp_path / spec.file).write_text(TWO)
    assert len(load_file(spec, tmp_path).columns) == 3
