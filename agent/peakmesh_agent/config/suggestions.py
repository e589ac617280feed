"""What a misspelt key or name may have meant.

Keys are compared word by word. Letter by letter, `min_kwh` is close to `max_kwh`, and whoever takes
such a hint gets a valid file that says something else.
"""

import re
from collections.abc import Iterable

_ALIKE = 0.75  # One wrong letter in four.
_SHORTEST_ABBREVIATION = 3
_MOST_OFFERED = 3
_FALSE_FRIENDS = ({"charge", "discharge"}, {"min", "minutes"}, {"import", "export"})
_UNITS = (  # By what they measure. One may be a slip for another of its line, but for no others.
    {"w": "W", "kw": "kW", "mw": "MW", "wh": "Wh", "kwh": "kWh", "mwh": "MWh"},
    {"c": "°C", "f": "°F", "k": "K"},
    {"s": "seconds", "seconds": "seconds", "minutes": "minutes", "h": "hours", "hours": "hours"},
    {"l": "litres", "gal": "gallons"},
)


def suggest(typed: object, known: Iterable[str], what: str) -> str:
    """The end of an error message: the closest of `known`, or else all of them."""
    known = sorted(known)
    close = closest(typed, known)
    if not close:
        return f"the {what} are {', '.join(known)}"
    offered = " or ".join(map(repr, close[:_MOST_OFFERED]))
    return f"did you mean {offered}?{_unit_note(str(typed), close[0])}"


def closest(typed: object, known: Iterable[str]) -> list[str]:
    """Those that have every word of `typed`, and the fewest others."""
    words, unit = _parse(str(typed)[:100])
    scores = {}
    for key in known:
        key_words, key_unit = _parse(key)
        if _letters(str(typed)) == _letters(key):
            return [key]
        fits = not unit or any({unit, key_unit} <= line.keys() for line in _UNITS)
        if words and fits and all(any(_alike(a, b) for b in key_words) for a in words):
            scores[key] = abs(len(key_words) - len(words)), len({*words} - {*key_words})
    best = min(scores.values(), default=None)
    return sorted(key for key, score in scores.items() if score == best)


def _parse(key: str) -> tuple[list[str], str]:
    """Its words, and the unit that ends it, if any."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", key).lower())
    if len(words) > 1 and any(words[-1] in line for line in _UNITS):
        return words[:-1], words[-1]
    return words, ""


def _letters(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower())


def _alike(typed: str, word: str) -> bool:
    if {typed, word} in _FALSE_FRIENDS:
        return False
    shorter, longer = sorted([typed, word], key=len)
    abbreviates = len(shorter) >= _SHORTEST_ABBREVIATION and longer.startswith(shorter)
    swapped = sorted(typed) == sorted(word)
    from difflib import SequenceMatcher  # An agent with a sound config is spared its memory.

    return abbreviates or swapped or SequenceMatcher(None, typed, word).ratio() >= _ALIKE


def _unit_note(typed: str, key: str) -> str:
    given = _parse(typed)[1]
    wanted = _parse(key)[1]
    for line in _UNITS:
        if given in line and wanted in line and line[given] != line[wanted]:
            return f" Its unit is {line[wanted]}, not {line[given]}"
    return ""
