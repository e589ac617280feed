"""Files of many batches, whose cells are remembered rather than parsed one by one."""

import tracemalloc
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peakmesh_agent.timeseries.files import loader, rows
from peakmesh_agent.timeseries.files.dates import parse_serial, parse_stamp
from peakmesh_agent.timeseries.files.packed_cells import BATCH_ROWS
from peakmesh_agent.timeseries.files.spec import FileSeries
from peakmesh_agent.timeseries.files.stamp_columns import read_stamps

FIRST = datetime(2026, 10, 22, tzinfo=UTC)  # The clocks go back on the 25th.
BERLIN = ZoneInfo("Europe/Berlin")
SPELLINGS = {
    "iso": lambda at: at.isoformat(),
    "fraction": lambda at: f"{at:%Y-%m-%dT%H:%M:%S}.{at.minute * 7:03}Z",
    "dots": lambda at: f"{at:%d.%m.%Y %H:%M}",
    "am and pm": lambda at: f"{at.month}/{at.day}/{at:%Y %I:%M:%S %p %Z}",
    "compact": lambda at: f"{at:%Y%m%d%H%M}",
    "unix": lambda at: f"{at.timestamp():.0f}",
    "unix ms": lambda at: f"{at.timestamp() * 1000 + 250:.0f}",
    "excel": lambda at: f"{at.timestamp() / 86400 + 25569:.5f}",
    "time of day": lambda at: f"{at:%H:%M}",
}


def times(count, seconds=60):
    return [(FIRST + timedelta(seconds=seconds * row)).astimezone(BERLIN) for row in range(count)]


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_a_column_is_read_as_its_cells_are(spell):
    cells = [spell(at) for at in times(BATCH_ROWS + 500, seconds=610)]
    cells[7:11] = ["", "Total", "2026-10-22 24:00", "2026-10-22 10:00:77"]
    column = read_stamps(cells)
    stamps = [parse_stamp(cell) or parse_serial(cell) for cell in cells]
    dates = [column.dates[code].numbers if code >= 0 else None for code in column.date_codes]
    assert dates == [stamp and stamp.numbers for stamp in stamps]
    seconds = np.array([stamp and stamp.seconds for stamp in stamps], float)
    np.testing.assert_allclose(column.seconds, seconds, atol=1e-3)
    offsets_s = np.array([stamp and stamp.offset_s for stamp in stamps], float)
    np.testing.assert_array_equal(column.offset_s, offsets_s)


def minutes(count):
    return [f"{at:%Y-%m-%d %H:%M},{row // 60 % 7}" for row, at in enumerate(times(count))]


@pytest.mark.parametrize("at", [BATCH_ROWS - 2, BATCH_ROWS - 1, BATCH_ROWS])
@pytest.mark.parametrize("extra", ["time,kW", "", ",,"])
def test_rows_that_are_skipped_where_two_batches_meet(values, at, extra):
    body = minutes(2 * BATCH_ROWS)
    body.insert(at, extra)
    content = "\n".join(["time,kW", *body, "Total,9"])
    found = values(content, start=FIRST, zone="Europe/Berlin", slots=130)
    assert found == [hour % 7 for hour in range(130)]


def test_a_fault_far_down_is_given_its_own_row_number(refusal):
    body = minutes(2 * BATCH_ROWS)
    body[5] += ',"a note\nof two lines"'
    body[6000] += "x y"
    content = "\n".join(["time,kW,note", *body])
    assert "row 6003" in refusal(content, start=FIRST, zone="Europe/Berlin", slots=130)


def test_a_table_takes_little_more_memory_than_its_file(tmp_path, save):
    content = "\n".join(["time,kW", *minutes(20_000)])
    spec = FileSeries(file=save(content))
    tracemalloc.start()
    table = loader.load_file(spec, tmp_path)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(table.row_numbers) == 20_000
    assert held < 3 * len(content)


def test_the_limits_allow_three_years_of_minutes_and_are_enforced(refusal):
    rows.check_size(rows=3 * 366 * 1440, cells=3 * 366 * 1440 * 12)
    assert "is too large" in refusal("time,kW" + "\n" * rows.MAX_ROWS)


def test_running_out_of_memory_is_a_message(refusal, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(loader, "decode", exhausted)
    assert "does not fit in the memory" in refusal("time,kW\n")
