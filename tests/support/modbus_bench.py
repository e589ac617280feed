"""Modbus servers on loopback. A SunSpec one is laid out, scaled and decoded by pysunspec2."""

import struct

from pymodbus import FramerType
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from sunspec2.file.client import FileClientModel

from support.mqtt_bench import free_port


class Registers:
    """`words` by address, from `base` on. It keeps its port when it is stopped and started."""

    def __init__(self, base=0, framing="tcp"):
        self.words, self.writes, self.connections = {}, [], 0
        self.device = {"driver": "modbus", "host": "127.0.0.1", "port": free_port()}
        self.device["framing"] = framing
        self._base = base

    async def __aenter__(self):
        data = SimData(self._base, count=600, values=0, datatype=DataType.REGISTERS)
        self._server = ModbusTcpServer(
            SimDevice(1, [data], action=self._access),
            address=("127.0.0.1", self.device["port"]),
            framer=FramerType.RTU if self.device["framing"] == "rtu" else FramerType.SOCKET,
            trace_connect=self._count,
        )
        await self._server.serve_forever(background=True)
        return self

    async def __aexit__(self, *_):
        await self._server.shutdown()

    def put(self, address, form, *values):
        packed = struct.pack(f">{form}", *values)
        self.words |= dict(enumerate(struct.unpack(f">{len(packed) // 2}H", packed), address))

    def _count(self, connected):
        self.connections += connected

    async def _access(self, function, start, address, count, registers, values):
        if values:
            self.words |= dict(enumerate(values, address))
            self.writes.append((function, address, list(values)))
        for at in range(address, address + count):
            registers[at - start] = self.words.get(at, 0)


class SunSpec(Registers):
    def __init__(self, models):
        super().__init__(40000)
        self.device["preset"] = "sunspec"
        self.lay_out(models)

    def lay_out(self, models):
        self.words, self._places, address = {}, {}, 40002
        self.put(40000, "4s", b"SunS")
        for number, points in ({1: {"Mn": "Maker", "Md": "Thing"}} | models).items():
            model = FileClientModel(number, data={"ID": number} | points)
            size = len(model.get_mb()) // 2
            model.points["L"].value = size - 2
            self.put(address, f"{2 * size}s", model.get_mb())
            self._places[number] = range(address, address + size)
            address += size
        self.put(address, "HH", 0xFFFF, 0)

    def model(self, number):
        model = FileClientModel(number, data={"ID": number})
        words = [self.words[at] for at in self._places[number]]
        model.set_mb(struct.pack(f">{len(words)}H", *words))
        return model

    def values(self, number, *names):
        """With their scale factors applied."""
        model = self.model(number)
        return [model.points[name].cvalue for name in names]

    def set(self, number, **raw):
        model = self.model(number)
        for name, value in raw.items():
            model.points[name].value = value
        self.put(self._places[number].start, f"{len(model.get_mb())}s", model.get_mb())

    def written(self, number):
        """The first point of each write to this model, in order."""
        points, start = self.model(number).points, self._places[number].start
        names = {start + point.offset: name for name, point in points.items()}
        return [names[address] for _, address, _ in self.writes if address in names]
