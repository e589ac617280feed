"""How often the fast loop runs, and how long it waits. All times are on the fleet's clock."""

import math
from dataclasses import dataclass
from typing import Self

from peakmesh_agent.config.live import Live

SLOWEST_METER_S = 10  # A meter that reports less often cannot hold a limit.


@dataclass(frozen=True, kw_only=True)
class Timing:
    period_s: float  # The longest time between two waves.
    gap_s: float  # The shortest.
    answer_s: float  # How long a neighbour may take to answer a poll.
    wave_s: float  # A wave that has not ended by then has lost a message.
    lapse_s: float  # An agent gives up its grant this long after the poll that it came with.
    lease_s: float  # Under a limit, a device gives up its command after this long.
    shortest_command_s: float  # With no limit, how long a granted command lasts at least.
    response_s: float  # How long a device may take to follow a command.
    lookahead_s: float  # How long a load must be able to keep up the power that it bids.
    meter_timeout_s: float  # An older reading says nothing about now.

    @classmethod
    def of(cls, live: Live, *, limited: bool, billed: bool) -> Self:
        """A fast clock does not make a host faster, so each time has a floor in real seconds."""
        period_s = max(5, 0.25 * live.speed)
        response_s = max(10, 0.1 * live.speed)
        # With no limit there is no hurry, and a hiccup would only spoil the bill.
        lapse_s = (3 if limited else 12) * period_s
        return cls(
            period_s=period_s,
            gap_s=max(0.5, 0.03 * live.speed),
            answer_s=0.4 * period_s,
            wave_s=period_s,
            lapse_s=lapse_s,
            lease_s=max(live.lease_s, 4 * period_s),
            # A car that runs free for a minute can set the month's peak.
            shortest_command_s=1.5 * lapse_s if billed else 0,
            response_s=response_s,
            lookahead_s=response_s,
            meter_timeout_s=2.8 * period_s,
        )

    @classmethod
    def exact(cls) -> Self:
        """For a replay, where nothing fails and devices follow at once: waves run on demand."""
        return cls(
            period_s=math.inf,
            gap_s=0,
            answer_s=math.inf,
            wave_s=math.inf,
            lapse_s=math.inf,
            lease_s=math.inf,
            shortest_command_s=0,
            response_s=0,
            lookahead_s=math.inf,
            meter_timeout_s=math.inf,
        )
