"""The link in this process, so that the test sees what reaches the controller."""

import asyncio
import time
from collections import Counter

from peakmesh_agent.devices.base import DriverContext
from peakmesh_agent.devices.mqtt.driver import MqttDriver
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.config import read_config
from peakmesh_agent.runtime.live import LiveAgent

STATE = "peakmesh/meter/state"


def test_each_bad_reading_is_counted_and_changes_nothing(bench, mosquitto):
    bench.live = {}
    path = bench.config({"name": "meter", "kind": "meter", "max_kw": 100}, {"port": mosquitto.port})
    ear = bench.ear(mosquitto.port)
    ear.say(STATE, "77", retain=True)
    bad = [
        ("unavailable", "unavailable"),
        ("unavailable", {"power_kw": None}),
        ("empty", ""),
        ("nan", "NaN"),
        ("nan", '{"power_kw": NaN}'),
        ("absurd", "65535"),
        ("absurd", "-inf"),
        ("stale", {"power_kw": 50, "time": time.time() - 3600}),
        ("unreadable", "12 kW"),
        ("missing", {"voltage": 230}),
    ]

    def story(live):
        before, expected = live.controller.state.model_dump(), Counter(retained=1)
        bench.wait_for(lambda: live.link.ignored == expected, lambda: live.link.ignored)
        for reason, payload in bad:
            ear.say(STATE, payload)
            expected[reason] += 1
            bench.wait_for(lambda: live.link.ignored == expected, lambda: live.link.ignored)
            assert live.controller.estimator.state() == {}
        assert live.controller.state.model_dump() == before
        ear.say(STATE, {"power_kw": 12.5, "time": time.time()})
        bench.wait_for(lambda: live.controller.estimator.state() == {"power_kw": 12.5})
        assert live.link.ignored == expected

    async def main():
        runtime = AgentRuntime(config := read_config(path))
        live = LiveAgent(runtime, config.live)
        context = DriverContext(config=path, place=str(path), mqtt=config.mqtt)
        driver = MqttDriver(live.link, config.device, context)
        link = asyncio.create_task(driver.run())
        try:
            await asyncio.to_thread(story, live)
        finally:
            link.cancel()
            await asyncio.wait([link])
            runtime.mesh.close()
            runtime.mesh.context.destroy()

    asyncio.run(main())
    bench.wait_for(lambda: ear.last("peakmesh/meter/availability") == "offline")
    assert not ear.on("peakmesh/meter/set")
