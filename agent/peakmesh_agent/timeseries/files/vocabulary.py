"""What headers mean in the languages of common exports."""

import re
import unicodedata

YEAR = frozenset({"year", "yyyy", "yr", "jahr", "jaar", "annee", "ano", "anno", "ar"})
MONTH = frozenset({"month", "mo", "monat", "maand", "mois", "mes", "mese"})
DAY = frozenset({"day", "dy", "tag", "dag", "jour", "dia", "giorno"})
HOUR = frozenset({"hour", "hr", "he", "stunde", "uur", "heure", "hora", "ora", "godzina", "period"})
MINUTE = frozenset({"minute", "min", "minuut", "minuto"})
UNIT = frozenset({"unit", "units", "uom", "einheit", "eenheid", "unite", "unidad", "enhet"})
ZONE = frozenset({"timezone", "time zone", "tz", "zeitzone", "tijdzone"})
UNIVERSAL = frozenset({"utc", "gmt"})

START = re.compile(
    r"\b(start\w*|begin\w*|from|von|van|vanaf|debut|desde|inicio|inizio|fra|fran|arriv\w*|ankunft"
    r"|aankomst|connect\w*|plug ?in|plugged ?in)\b"
)
END = re.compile(
    r"\b(end(e|ed|ing|time|date|zeit|datum)?|until|to|stop\w*|finish\w*|bis|tot|eind\w*|fin|fine"
    r"|hasta|til|till|slut\w*|depart\w*|abfahrt|vertrek|disconnect\w*|plug ?out|unplug\w*)\b"
)
TIME = re.compile(
    r"time|dat[aeou]|zeit|tijd|fecha|epoch|unix|stamp|period|interval|changed|updated"
    rf"|\b(ts|t|dt|day|hour|utc|tid)\b|{START.pattern}|{END.pattern}"
)
IDENTITY = re.compile(
    r"\b(id|ean|mpan|mprn|nmi|cups|prm|pod|serial)\b"
    r"|^(entity|sensor|meter|device|channel|site|station|account)( (number|no|name))?$"
)


def fold(text: str) -> str:
    """For comparing: no letter case, and no difference between kinds and runs of space."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def plain(text: str) -> str:
    """Lower case, with no accents."""
    if text.isascii():
        return text.lower()
    parts = unicodedata.normalize("NFKD", text.casefold())
    return "".join(part for part in parts if not unicodedata.combining(part))


def wording(header: str) -> str:
    """A header as plain words: `plugIn_Time (UTC)` is `plug in time utc`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=UTC)(?=[A-Z])", " ", header[:200])
    return " ".join(re.findall(r"[^\W_]+", plain(spaced)))
