import asyncio

import pytest

from peakmesh_agent.monitoring.feed import feed_observer
from peakmesh_agent.monitoring.reporter import Reporter
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.config import read_config
from support.fleets import fleet, house


def test_a_fault_in_reporting_is_logged_once_and_never_stops_the_agent(site, monkeypatch, caplog):
    site.lay_out(fleet(house()))

    async def feed():
        runtime, tries = AgentRuntime(read_config(site.folder / "house.toml")), []

        def fail(_):
            tries.append(1)
            if len(tries) == 3:
                asyncio.current_task().cancel()
            raise ZeroDivisionError

        monkeypatch.setattr(Reporter, "refresh", fail)
        try:
            await feed_observer(runtime, None)
        finally:
            runtime.mesh.close()
            runtime.mesh.context.destroy()

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(feed())
    assert caplog.text.count("cannot report to the observer") == 1
