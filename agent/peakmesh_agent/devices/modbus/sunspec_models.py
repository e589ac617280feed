"""The points of SunSpec's information models that are used here. No I/O.

An offset counts registers from the model's id. The names are those of the SunSpec Alliance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from peakmesh_agent.devices.modbus.registers import NumberType, decode, size_of

_NOT_IMPLEMENTED = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1}


@dataclass(frozen=True)
class Point:
    offset: int
    type: NumberType = "uint16"
    scale_offset: int | None = None  # Of its scale factor: the value is raw × 10^factor.

    @property
    def end(self) -> int:
        return max(self.offset + size_of(self.type), (self.scale_offset or 0) + 1)

    def scale(self, words: Sequence[int]) -> float | None:
        if self.scale_offset is None:
            return 1
        factor = decode(words[self.scale_offset :], "int16")
        return 10.0**factor if abs(factor) <= 10 else None

    def value(self, words: Sequence[int]) -> float | None:
        """None if the device does not implement it. `words` begin at the model's id."""
        if self.end > len(words):
            return None
        raw = decode(words[self.offset :], self.type)
        scale = self.scale(words)
        if scale is None or math.isnan(raw) or raw == _NOT_IMPLEMENTED.get(self.type):
            return None
        return raw * scale


_METER = {
    "AphA": Point(3, "int16", 6),
    "AphB": Point(4, "int16", 6),
    "AphC": Point(5, "int16", 6),
    "W": Point(18, "int16", 22),
    "WphA": Point(19, "int16", 22),
    "WphB": Point(20, "int16", 22),
    "WphC": Point(21, "int16", 22),
    "TotWhImp": Point(46, "uint32", 54),
}
_FLOAT_METER = {
    name: Point(offset, "float32")
    for name, offset in zip(_METER, (4, 6, 8, 28, 30, 32, 34, 68), strict=True)
}
METERS = (201, 202, 203, 204, 211, 212, 213, 214)
INVERTERS = (101, 102, 103, 111, 112, 113, 701)

MODELS: dict[int, dict[str, Point]] = {
    **dict.fromkeys(METERS[:4], _METER),
    **dict.fromkeys(METERS[4:], _FLOAT_METER),
    **{model: {"W": Point(14, "int16", 15)} for model in (101, 102, 103)},
    **{model: {"W": Point(22, "float32")} for model in (111, 112, 113)},
    120: {"WRtg": Point(3, "uint16", 4)},
    121: {"WMax": Point(2, "uint16", 22)},
    123: {
        "WMaxLimPct": Point(5, "uint16", 23),
        "WMaxLimPct_RvrtTms": Point(7),
        "WMaxLim_Ena": Point(9),
    },
    124: {
        "WChaMax": Point(2, "uint16", 18),
        "StorCtl_Mod": Point(5),
        "ChaState": Point(8, "uint16", 22),
        "OutWRte": Point(12, "int16", 25),
        "InWRte": Point(13, "int16", 25),
        "InOutWRte_RvrtTms": Point(15),
        "ChaGriSet": Point(17),
    },
    701: {"W": Point(10, "int16", 116)},
    702: {"WMaxRtg": Point(2, "uint16", 45), "WMax": Point(26, "uint16", 45)},
    704: {
        "WMaxLimPctEna": Point(14),
        "WMaxLimPct": Point(15, "uint16", 54),
        "WMaxLimPctRvrt": Point(16, "uint16", 54),
        "WMaxLimPctEnaRvrt": Point(17),
        "WMaxLimPctRvrtTms": Point(18, "uint32"),
        "WSetEna": Point(22),
        "WSetMod": Point(23),
        "WSet": Point(24, "int32", 55),
        "WSetRvrt": Point(26, "int32", 55),
        "WSetEnaRvrt": Point(30),
        "WSetRvrtTms": Point(31, "uint32"),
    },
    713: {"SoC": Point(4, "uint16", 8)},
    802: {"SoC": Point(11, "uint16", 56), "W": Point(47, "int16", 63)},
}
