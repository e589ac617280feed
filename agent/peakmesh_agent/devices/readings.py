"""A device's messages into numbers, or into the reason why they are not to be believed."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any

from peakmesh_agent.control.estimators.base import Signal
from peakmesh_agent.devices.settings import Conversion, JsonDevice, JsonSource

_MAX_BYTES = 2**16
_UNAVAILABLE = ("unavailable", "unknown", "offline", "none", "null")
_ON, _OFF = ("true", "on", "yes", "1"), ("false", "off", "no", "0")
_ABSENT = object()


@dataclass(frozen=True)
class Value:
    signal: str
    number: float
    measured_s: float | None = field(default=None, compare=False)  # If the device says when.


@dataclass(frozen=True)
class Ignored:
    signal: str
    reason: str


def steps(path: str | list[str]) -> list[str]:
    return path.split(".") if isinstance(path, str) else path


def observing_order(signal: str) -> int:
    """The need and the departure beside a plug belong to the new stay, and a meter's power starts
    a wave, which should see the phases that came with it."""
    return {"plugged": -1, "power_kw": 1}.get(signal, 0)


def converted(
    signal: str, raw: Any, how: Conversion, zone: tzinfo, now_s: float
) -> Value | Ignored:
    """`raw` is a float, text, or whatever else JSON with floats for its integers can hold."""
    blank = _blank(raw)
    if blank:
        return Ignored(signal, blank)
    number = _number(signal, raw, how, zone, now_s)
    if number is None:
        return Ignored(signal, "unreadable")
    if not math.isfinite(number):
        return Ignored(signal, "nan" if math.isnan(number) else "absurd")
    return Value(signal, number)


class Reader:
    """Reads messages of JSON, or bare values. A topic is wherever one comes from."""

    def __init__(
        self,
        signals: Mapping[str, Signal],
        device: JsonDevice,
        topic_of: Callable[[str], str],
        zone: tzinfo,
    ) -> None:
        self._device = device
        self._zone = zone
        self._measured_s: dict[str, float] = {}  # When each topic's last message was made.
        self.by_topic: dict[str, dict[str, JsonSource]] = {}
        # A bare value is never taken for a signal that is optional and was not asked for.
        self._unasked = {
            key for key in signals if signals[key].optional and key not in device.sources
        }
        for signal in sorted(signals, key=observing_order):
            reading = device.sources.get(signal, JsonSource())
            self.by_topic.setdefault(topic_of(signal), {})[signal] = reading

    def read(
        self, topic: str, payload: bytes, now_s: float, *, retained: bool = False
    ) -> Iterator[Value | Ignored]:
        readings = self.by_topic.get(topic)
        if not readings:
            return
        document = _parse(payload)
        found = _pick(document, readings, self._unasked)
        if not found and readings.keys() <= self._unasked:
            return
        if not found:
            reason = "missing" if isinstance(document, dict | list) else _blank(document)
            yield Ignored(next(iter(readings)), reason or "unreadable")
            return
        stamp = _at(document, self._device.time_path)
        doubt = self._doubt(topic, stamp, now_s, retained)
        measured_s = None if stamp is _ABSENT else _time_s(stamp, self._zone, now_s)
        for signal, raw in found.items():
            read = converted(signal, raw, readings[signal], self._zone, now_s)
            if doubt and not readings[signal].believes(doubt) and not _blank(raw):
                yield Ignored(signal, doubt)
            elif isinstance(read, Value):
                yield Value(signal, read.number, measured_s)
            else:
                yield read

    def _doubt(self, topic: str, stamp: Any, now_s: float, retained: bool) -> str | None:
        if stamp is _ABSENT:
            return "retained" if retained else None
        measured_s = _time_s(stamp, self._zone, now_s)
        if measured_s is None:
            return "unreadable"
        if not abs(now_s - measured_s) <= self._device.max_age_s:
            return "stale"
        if retained and measured_s == self._measured_s.get(topic):  # Replayed on reconnecting.
            return "retained"
        self._measured_s[topic] = measured_s
        return None


def _number(signal: str, raw: Any, how: Conversion, zone: tzinfo, now_s: float) -> float | None:
    if how.on or signal in ("plugged", "charge_now"):
        word = f"{raw:g}" if isinstance(raw, float) else str(raw).strip().lower()
        for meaning, words in enumerate([how.off or _OFF, how.on or _ON]):
            if word in map(str.lower, words):
                return float(meaning)
        return None
    number = _float(raw)
    if signal in ("power_kw", "import_kwh") and isinstance(raw, list):  # One for each phase.
        number = sum(raw) if raw and all(isinstance(each, float) for each in raw) else None
    if signal == "departure":
        return _time_s(raw if number is None else number * how.scale + how.offset, zone, now_s)
    if number is None:
        return None
    number = number * how.scale + how.offset
    # A car that is charged beyond its target needs nothing.
    return 0 if signal == "energy_kwh" and -how.offset <= number < 0 else number


def _time_s(raw: Any, zone: tzinfo, now_s: float) -> float | None:
    number = _float(raw)
    if number is not None:
        return number / 1000 if number > 1e11 else number  # Milliseconds, or the year 5138.
    with suppress(TypeError, ValueError, OverflowError):
        moment = datetime.fromisoformat(raw)
        zone = moment.tzinfo or zone
        # A local time in the hour that repeats is the nearer of the two.
        both_s = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        return min(both_s, key=lambda time_s: abs(time_s - now_s))
    return None


def _parse(payload: bytes) -> Any:
    if len(payload) > _MAX_BYTES:
        return _ABSENT
    text = payload.decode(errors="replace")
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return text


def _pick(document: Any, readings: dict[str, JsonSource], unasked: set[str]) -> dict[str, Any]:
    """Devices send only what has changed, so some of a topic's signals may be absent."""
    if isinstance(document, dict | list):
        found = {key: _at(document, each.path or [key]) for key, each in readings.items()}
    else:
        asked = {key: each for key, each in readings.items() if key not in unasked}
        found = {key: document for key, each in asked.items() if len(asked) == 1 and not each.path}
    return {key: raw for key, raw in found.items() if raw is not _ABSENT}


def _at(document: Any, path: str | list[str]) -> Any:
    for step in steps(path):
        if isinstance(document, list):
            document = {str(index): item for index, item in enumerate(document)}
        document = document.get(step, _ABSENT) if isinstance(document, dict) else _ABSENT
    return document


def _blank(raw: Any) -> str | None:
    """The reason, if this is how a device says that it has no value."""
    if raw is None:
        return "unavailable"
    if not isinstance(raw, str):
        return None
    word = raw.strip().lower()
    return "unavailable" if word in _UNAVAILABLE else None if word else "empty"


def _float(raw: Any) -> float | None:
    with suppress(ValueError):
        return float(raw) if isinstance(raw, float | str) else None
    return None
