"""Where only cars can move and all slots are alike, one sum does the work of a negotiation.

Each load says how much energy it must have had by each of some later times. No peak can be lower
than the site's mean power up to any of those times. And the highest of these means is about enough,
if the cars with the least slack are served first.
"""

import math
from functools import cache

import numpy as np

from peakmesh_agent.control.outlook import FORESIGHT_S
from peakmesh_agent.control.slots import Slots
from peakmesh_agent.negotiation.shared_settings import SharedSettings
from peakmesh_agent.problem.charges import slot_weights
from peakmesh_protocol.types import Vector

_DAY_S = 86400
_FAR_STEP_S = 7200
_ASK_EVERY_S = 30
_MOST_FAILURES = 3
_GIVE_UP_S = 3600


class DueRequests:
    """When the leader of the waves may ask for the sum.

    A link that works only one way spoils every sum. The cars would then wait until the last moment,
    so after a few failures the site goes by its plans for a while.
    """

    def __init__(self) -> None:
        self.next_s = -math.inf
        self.given_up_until_s = -math.inf
        self._asked = False
        self._failures = 0

    def note_wave(self, asks: bool, now_s: float, slot_ends_s: float) -> None:
        self._asked = asks
        if asks:
            self.next_s = min(now_s + _ASK_EVERY_S, slot_ends_s)

    def note_answer(self, has_sum: bool, now_s: float) -> None:
        if self._asked:
            self._failures = 0 if has_sum else self._failures + 1
        if self._failures == _MOST_FAILURES:
            self._failures = 0
            self.given_up_until_s = now_s + _GIVE_UP_S


def has_alike_slots(shared: SharedSettings) -> bool:
    """Whether the week ahead has one price, and each charge and limit is the same in every slot.

    With circuits it never is so: which car should go first then depends on where it stands.
    """
    tariff, window = shared.tariff, shared.horizon
    if tariff is None or shared.circuits or tariff.has_export_price:
        return False
    charges = tariff.charges
    for charge in charges:
        per_slot = charge.minutes in (None, window.slot_minutes)
        if not per_slot or charge.top_days > 1 or charge.months is not None:
            return False
    ahead = window.moved(
        window.start_utc.timestamp(), math.ceil(FORESIGHT_S / 3600 / window.slot_h)
    )
    series = [
        tariff.import_prices(ahead),
        *(slot_weights(charge, tariff.calendar, ahead) for charge in charges),
        *(limit.kw(ahead) for limit in shared.wiring.limits),
    ]
    return not any(np.ptp(values) for values in series)


def due_times_s(slots: Slots, now_s: float) -> Vector:
    """The end of each slot for a day, and then of one in every two hours for a week."""
    slot = slots.at(now_s)
    ahead = _slots_ahead(slots.slot_s)
    if slot + ahead[-1] > slots.count:
        left = max(slots.count - slot, 1)
        ahead = np.append(ahead[ahead < left], left)
    return slots.start_of(slot) + slots.slot_s * ahead


@cache
def _slots_ahead(slot_s: float) -> Vector:
    in_a_day = math.ceil(_DAY_S / slot_s)
    step = math.ceil(_FAR_STEP_S / slot_s)
    far = np.arange(in_a_day + step, FORESIGHT_S / slot_s + 1, step)
    return np.concatenate((np.arange(1.0, in_a_day + 1), far))
