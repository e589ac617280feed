"""What a live fleet's feeds and files of prices add to its deployment."""

from collections import Counter
from pathlib import PurePath
from typing import TYPE_CHECKING

from peakmesh.fleet.definition import Fleet
from peakmesh_agent.timeseries.series import PRICE_FILES

if TYPE_CHECKING:
    from peakmesh_agent.timeseries.feeds.source import Source


def live_sources(fleet: Fleet) -> list["Source"]:
    if not (fleet.live and any(series.is_fed for _, series in fleet.changing)):
        return []
    from peakmesh_agent.timeseries.feeds.series import fed_among

    return [series.source for series in fed_among(fleet.changing)]


def needs_relays(fleet: Fleet) -> bool:
    """Whether several series share a public feed. Their agents need not be neighbours."""
    public = [source for source in live_sources(fleet) if not source.service.is_private]
    return any(count > 1 for count in Counter(source.identity for source in public).values())


def price_file_texts(fleet: Fleet) -> dict[PurePath, str]:
    if not (fleet.live and fleet.changing):
        return {}
    from peakmesh_agent.timeseries.price_files import stored_text

    text = stored_text(fleet.changing)
    return {PurePath(name, PRICE_FILES): text for name in fleet.names if text}
