"""What every reader hands to `series.read_series`, whatever the format of its file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from peakmesh_agent.timeseries.files.spec import FileSeries, Quantity
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.resampling import TimedValues
from peakmesh_protocol.errors import InputError


@dataclass(frozen=True)
class SeriesRequest:
    """What is wanted of a file. Readers add to `warnings`."""

    spec: FileSeries
    horizon: Horizon
    quantity: Quantity
    warnings: list[str]

    def refuse_keys(self, keys: tuple[str, ...], kind_of_file: str) -> None:
        """A key that a format has no use for must not seem to have been obeyed."""
        given = self.spec.model_dump(include=set(keys), exclude_defaults=True)
        if given:
            raise InputError(f"is {kind_of_file}: remove {', '.join(given)}")


@dataclass(frozen=True)
class Readings:
    timed: TimedValues  # In the quantity's own unit.
    are_amounts: bool  # So much in each interval, like kWh, rather than a level, like kW.
    understood: str
    # Given two times with no values between them, the fix that the file itself suggests, or "".
    advise_on_gap: Callable[[float, float], str] = lambda start, end: ""


class SeriesFile(Protocol):
    """A parsed file in a format that is no table."""

    def read(self, request: SeriesRequest) -> Readings: ...
