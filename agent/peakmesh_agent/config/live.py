"""`[live]`: the table that makes an agent replan every slot."""

from pydantic import Field

from peakmesh_agent.timeseries.horizon import Horizon
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.types import MAX_SLOTS, Strict


class Live(Strict):
    """Every agent of a fleet needs the same values."""

    window_slots: int | None = Field(
        None, ge=1, le=MAX_SLOTS, description="How far each plan looks; by default a day"
    )
    lead_s: float | None = Field(
        None,
        ge=0.5,
        description="Real seconds before a slot that its planning starts; by default a third of "
        "the slot, at most 120",
    )
    billing_day: int = Field(
        1, ge=1, le=31, description="The local day of the month on which the billed peak resets"
    )
    lease_s: float = Field(
        20, ge=20, le=86400, description="Under a limit, how long a device keeps to a command"
    )
    limit_may_drop: bool = Field(
        False, description="Plans allow for a lower site limit that the meter is told at run time"
    )
    speed: float = Field(1, ge=1, le=1e5, description="For demos: how much faster the clock runs")
    origin_s: float = Field(
        0, description="For demos: the Unix time at which a fast clock shows the horizon's start"
    )

    def lead(self, horizon: Horizon, place: str) -> float:
        """`lead_s`, with its default. Raises InputError."""
        slot_s = horizon.slot_minutes * 60 / self.speed
        lead_s = self.lead_s or min(slot_s / 3, 120)
        if lead_s > 0.95 * slot_s:
            raise InputError(
                f"{place}: lead_s is {lead_s:g}, and a slot lasts {slot_s:g} real seconds: "
                f"give at most {0.95 * slot_s:g}"
            )
        return lead_s
