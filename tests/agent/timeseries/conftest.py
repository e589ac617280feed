import itertools

import pytest

from peakmesh_agent.timeseries.files.series import read_series
from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to a new file, and returns its name."""
    numbers = itertools.count(1)

    def save(content, suffix=".csv"):
        path = tmp_path / f"data{next(numbers)}{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path.name

    return save


@pytest.fixture
def read(tmp_path, save):
    """Reads a series; by default, power for two hours from 2026-01-14 00:00 UTC."""

    def read(
        content,
        quantity="power",
        *,
        start="2026-01-14T00:00",
        zone="UTC",
        slots=2,
        minutes=60,
        suffix=".csv",
        first_row=None,  # The file's key `start`.
        **keys,
    ):
        horizon = Horizon(start=start, timezone=zone, slots=slots, slot_minutes=minutes)
        spec = FileSeries(file=save(content, suffix), start=first_row, **keys)
        return read_series(spec, tmp_path, horizon, Quantity(quantity))

    return read


@pytest.fixture
def values(read):
    """The values of a series that must be read with no warning."""

    def values(*args, **keys):
        reading = read(*args, **keys)
        assert reading.warnings == []
        return pytest.approx(reading.values.tolist())

    return values


@pytest.fixture
def refusal(read):
    """The message that refuses a series."""

    def refusal(*args, **keys):
        with pytest.raises(InputError, match=r"^data\d+\.\w+: ") as caught:
            read(*args, **keys)
        return str(caught.value)

    return refusal
