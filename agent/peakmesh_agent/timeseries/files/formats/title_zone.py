"""The time zone of any table, which its title rows may give in many ways."""

import re
from datetime import tzinfo
from zoneinfo import ZoneInfo

from peakmesh_agent.timeseries.files import vocabulary
from peakmesh_agent.timeseries.files.dates import ZONE_H
from peakmesh_agent.timeseries.files.local_time import fixed_zone, seasonal_offsets_s
from peakmesh_agent.timeseries.files.table import Table
from peakmesh_agent.timeseries.files.time_columns import (
    TimeSource,
    check_zone,
    stated_zone,
    zone_names,
)
from peakmesh_agent.timeseries.phrases import quote
from peakmesh_protocol.errors import InputError

_LABELS = (*sorted(vocabulary.ZONE), "utc offset", "fuseau horaire", "zona horaria")
_SENTENCE = re.compile(r"\b(?:times|timestamps) (?:are )?(?:given )?in (.+)", re.IGNORECASE)
_OFFSET = re.compile(r"(?:utc|gmt)? ?(?P<sign>[-+]?)(?P<h>\d\d?(?:[.,]\d+)?)(?::?(?P<m>\d\d))?h?")
_WITH_PLACES = re.compile(r"\((?P<offset>(?:utc|gmt)[^)]*)\) .+")  # (UTC+01:00) Berlin, Rome


def title_fields(table: Table) -> dict[str, str]:
    """Values by the words of their labels, whether a value is after, beside or under its label."""
    fields: dict[str, str] = {}
    for row, below in zip(table.titles, [*table.titles[1:], []], strict=False):
        filled = [cell for cell in row if cell]
        label, colon, value = filled[0].partition(":")
        if colon and value.strip():
            fields.setdefault(vocabulary.wording(label), value.strip())
        elif len(filled) == 2 and not _is_label(filled[1]):
            fields.setdefault(vocabulary.wording(label), filled[1])
        else:
            for label, value in zip(row, below, strict=False):
                fields.setdefault(vocabulary.wording(label), value)
    return fields


def choose_zone(
    table: Table, source: TimeSource, given: str | None, horizon_zone: tzinfo, warnings: list[str]
) -> tzinfo:
    """The user's word comes first, then the table's, then its title's, then the horizon's zone."""
    if given:
        return ZoneInfo(given)
    zone = stated_zone(table, source, horizon_zone) or _zone_in_title(table, horizon_zone, warnings)
    check_zone(source, zone)
    return zone


def _zone_in_title(table: Table, horizon_zone: tzinfo, warnings: list[str]) -> tzinfo:
    """The horizon's zone, unless a title says otherwise."""
    stated = _zone_text(table)
    if stated in zone_names() and "/" in stated:
        return ZoneInfo(stated)
    text = stated.lower().replace("−", "-")
    if text in ("utc", "gmt", "z"):
        return ZoneInfo("UTC")
    seasons = seasonal_offsets_s(horizon_zone)
    zone = _from_offset(text)
    if zone is not None:
        if len(seasons) > 1 and seasonal_offsets_s(zone) <= seasons:
            warnings.append(
                f"its title gives the zone {quote(stated)}, so its times are read without clock "
                f"changes: if they have them, set timezone to '{horizon_zone}'"
            )
        return zone
    # CET may or may not include summer time, so such a name can only confirm a zone.
    hinted = {ZONE_H[word] * 3600.0 for word in vocabulary.wording(text).split() if word in ZONE_H}
    with_places = _WITH_PLACES.fullmatch(text)
    zone = _from_offset(with_places["offset"]) if with_places else None
    if zone is not None:
        hinted = seasonal_offsets_s(zone)
    if hinted and not hinted & seasons:
        raise InputError(
            f"its title gives the zone {quote(stated)}, which is not {horizon_zone}: set timezone "
            "to the file's own, such as 'Europe/Berlin', or 'Etc/GMT-1' for UTC+1 all year"
        )
    return horizon_zone


def _zone_text(table: Table) -> str:
    fields = title_fields(table)
    for label in _LABELS:
        if fields.get(label):
            return fields[label]
    for row in table.titles:
        sentence = _SENTENCE.search(row[0][:300])
        if sentence:
            return sentence[1].strip(" .)")
    return ""


def _is_label(cell: str) -> bool:
    return vocabulary.wording(cell) in (*_LABELS, "latitude", "longitude", "elevation")


def _from_offset(text: str) -> tzinfo | None:
    match = _OFFSET.fullmatch(text)
    if match is None:
        return None
    hours = float(match["h"].replace(",", ".")) + int(match["m"] or 0) / 60
    return fixed_zone(-hours if match["sign"] == "-" else hours)
