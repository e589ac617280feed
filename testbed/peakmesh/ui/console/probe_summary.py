"""What `peakmesh probe` found of a device, as lines of text."""

from datetime import datetime, tzinfo

from peakmesh.fleet.probing import DeviceReport, Reading

_UNITS = {"kw": "kW", "kwh": "kWh", "a": "A", "c": "°C"}  # By the end of a signal's name.
_ON_EXPIRY = {
    "fallback": "draws its fallback",
    "off": "switches off",
    "own_control": "goes back to its own control",
    "holds": "keeps to the last one",
}


def device_lines(report: DeviceReport, zone: tzinfo) -> list[str]:
    lines = list(report.facts)
    if report.on_expiry and not report.problems:
        lines.append(f"when commands stop, it {_ON_EXPIRY[report.on_expiry]}")
    for signal, reading in sorted(report.readings.items()):
        lines.append(f"{signal:<14}{_value(signal, reading, zone):>16}   {reading.age_s:.0f} s old")
    if report.readings and report.unread:
        lines.append(f"not reported: {', '.join(report.unread)}")
    lines += [f"MEND: {problem}" for problem in dict.fromkeys(report.problems)]
    return section(f"{report.name} ({report.driver})", lines, usable=not report.problems)


def section(title: str, lines: list[str], *, usable: bool) -> list[str]:
    """A device's own words must not steer the terminal."""
    printable = ("".join(c if c.isprintable() else "?" for c in line) for line in lines)
    return [f"{title}: {'ok' if usable else 'needs mending'}", *(f"  {line}" for line in printable)]


def _value(signal: str, reading: Reading, zone: tzinfo) -> str:
    if signal == "plugged":
        return "yes" if reading.value else "no"
    if signal == "departure":
        return f"{datetime.fromtimestamp(reading.value, zone):%Y-%m-%d %H:%M}"
    return f"{reading.value:z.2f} {_UNITS.get(signal.rpartition('_')[2], ''):<3}"
