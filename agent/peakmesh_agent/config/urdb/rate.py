"""One rate of the URDB, read from its JSON."""

import json
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from peakmesh_agent.config.tables import validate
from peakmesh_agent.timeseries.files.text import read_text
from peakmesh_protocol.errors import InputError

_MAX_BYTES = 32 * 2**20
_MOST_LISTED = 5
_STRUCTURES = ("energyratestructure", "demandratestructure", "flatdemandstructure")
# The database's bulk download spells its keys otherwise than the API.
_BULK_SPELLINGS = (
    ("strux$", "structure"),
    ("sched$", "schedule"),
    ("keyvals$", "attrs"),
    ("units$", "unit"),
    ("^ratename$", "name"),
    ("^utilityname$", "utility"),
)


def _tiers_of(period: object) -> object:
    """The bulk download wraps each list of tiers in an object."""
    return next(iter(period.values())) if isinstance(period, dict) and len(period) == 1 else period


class Tier(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    rate: float = 0
    adj: float = 0
    sell: float | None = None
    max: float | None = None

    @property
    def price(self) -> float:
        return round(self.rate + self.adj, 12)


Tiers = Annotated[list[Tier], BeforeValidator(_tiers_of), Field(min_length=1)]
PeriodNumber = Annotated[int, Field(ge=0)]
Hours = Annotated[list[PeriodNumber], Field(min_length=24, max_length=24)]
Schedule = Annotated[list[Hours], Field(min_length=12, max_length=12)]


class Rate(BaseModel):
    """The fields have the database's names. A schedule gives a period for each month and hour."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False, defer_build=True)

    name: str = "a rate with no name"
    utility: str = "an unnamed utility"
    dgrules: str = ""
    energyratestructure: list[Tiers] = []
    energyweekdayschedule: Schedule = []
    energyweekendschedule: Schedule = []
    demandratestructure: list[Tiers] = []
    demandweekdayschedule: Schedule = []
    demandweekendschedule: Schedule = []
    demandrateunit: str = "kW"
    flatdemandstructure: list[Tiers] = []
    flatdemandmonths: list[PeriodNumber] = Field([], min_length=12, max_length=12)
    flatdemandunit: str = "kW"
    demandwindow: float | None = None
    lookbackpercent: float = Field(0, ge=0, le=1)
    lookbackrange: int = Field(0, ge=0, le=60)
    lookbackmonths: list[bool] = Field([], min_length=12, max_length=12)
    fixedmonthlycharge: float = 0
    fixedchargefirstmeter: float = 0
    fixedchargeunit: str = "$/month"

    @model_validator(mode="after")
    def _periods_exist(self) -> Self:
        for structure, key, rows in [
            ("energyratestructure", "energyweekdayschedule", self.energyweekdayschedule),
            ("energyratestructure", "energyweekendschedule", self.energyweekendschedule),
            ("demandratestructure", "demandweekdayschedule", self.demandweekdayschedule),
            ("demandratestructure", "demandweekendschedule", self.demandweekendschedule),
            ("flatdemandstructure", "flatdemandmonths", [self.flatdemandmonths]),
        ]:
            count = len(getattr(self, structure))
            used = [period for row in rows for period in row]
            if count and not used:
                raise ValueError(f"has {structure} but no {key}: download the whole rate")
            if count and max(used) >= count:
                raise ValueError(
                    f"{key} names period {max(used)}, and {structure} has periods 0 to "
                    f"{count - 1}: correct one of them"
                )
        return self


def read_rate(path: Path, label: str | None) -> Rate:
    """The file holds one rate, a list of rates, or the API's reply, which has them as `items`."""
    text = read_text(path, max_bytes=_MAX_BYTES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not JSON ({error!s:.100}): save the rate as JSON") from None
    if isinstance(content, dict):
        content = content.get("items", [content])
    entries = content if isinstance(content, list) else []
    rates = [_respelt(entry) for entry in entries if isinstance(entry, dict)]
    rates = [rate for rate in rates if any(rate.get(key) for key in _STRUCTURES)]
    if not rates:
        raise InputError(
            f"{path}: holds no rate with {', '.join(_STRUCTURES[:2])} or {_STRUCTURES[2]}: "
            "download one with detail=full"
        )
    chosen = [rate for rate in rates if label in (None, rate.get("label"))]
    if len(chosen) != 1:
        listed = [f"{rate.get('label')!r:.40} ({rate.get('name')!r:.60})" for rate in rates]
        found = f"{len(chosen)} rates" + (f" with the label {label!r:.40}" if label else "")
        raise InputError(
            f'{path}: holds {found}: choose one with urdb = {{ file = "...", label = "..." }}, '
            f"such as {', '.join(listed[:_MOST_LISTED])}"
        )
    return validate(Rate, chosen[0], str(path))


def _respelt(entry: dict[str, Any]) -> dict[str, Any]:
    fields = {}
    for key, value in entry.items():
        spelling = key.lower()
        for pattern, replacement in _BULK_SPELLINGS:
            spelling = re.sub(pattern, replacement, spelling)
        if value not in (None, [], ""):
            fields[spelling] = value
    return fields
