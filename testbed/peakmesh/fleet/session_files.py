"""`kind = "ev_sessions"`, and what a replay reads from its file besides the horizon's cars."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from peakmesh_agent.timeseries.files.spec import SessionTable
from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_agent.timeseries.past_charging import HISTORY_DAYS
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import Name

if TYPE_CHECKING:
    from peakmesh_agent.timeseries.files.claims import Claim
    from peakmesh_agent.timeseries.files.sessions import ChargingSession


class EvSessions(SessionTable):
    """Makes an `ev` load, called `<name>-<row>`, of each row of a table of charging sessions."""

    name: Name
    kind: Literal["ev_sessions"]
    history_days: int = Field(
        28,
        ge=0,
        le=HISTORY_DAYS,
        description="In a replay, chargers know this many of the file's days before the horizon",
    )


@dataclass(frozen=True)
class SessionFile:
    spec: EvSessions
    base: Path
    place: str
    rows: list[int]  # Of the sessions in the horizon.

    def car_name(self, row: int) -> str:
        return f"{self.spec.name}-{row}"

    def earlier(self, horizon: Horizon) -> list["ChargingSession"]:
        """The sessions that began and ended within `history_days` before the horizon."""
        from peakmesh_agent.timeseries.files.sessions import NoSessionError, read_sessions

        days = self.spec.history_days
        if not days:
            return []
        start_s = horizon.start_utc.timestamp() - days * 86400
        before = horizon.moved(start_s, days).model_copy(update={"slot_minutes": 1440})
        try:
            stays = read_sessions(self.spec, self.base, before).stays
        except NoSessionError:
            return []
        except InputError as error:
            raise InputError(f"{self.place}: {error}; or set history_days = 0") from None
        return [
            at for at in stays if before.start_utc < at.arrival and at.departure < before.end_utc
        ]

    def claims(self, horizon: Horizon, rows: list[int]) -> dict[str, "Claim"]:
        """By the car's name."""
        from peakmesh_agent.timeseries.files.claims import read_claims

        try:
            claims = read_claims(self.spec, self.base, horizon, rows)
        except InputError as error:
            raise InputError(f"{self.place}: {error}") from None
        return {self.car_name(row): claim for row, claim in claims.items()}
