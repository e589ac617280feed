"""Starts the agents of one process and their services, and stops them cleanly."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import ExitStack
from typing import Any

from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.config import Config
from peakmesh_agent.runtime.once import plan_once


async def run_agent(runtime: AgentRuntime, supervised: bool = False) -> None:
    """Each service is imported only if it is configured, and runs until it is cancelled."""
    config, network = runtime.config, runtime.config.network
    services: list[asyncio.Task[None]] = []
    live = None
    if config.live:
        from peakmesh_agent.runtime.live import LiveAgent

        live = LiveAgent(runtime, config.live)

    def start(service: Coroutine[Any, Any, None]) -> None:
        services.append(group.create_task(service))

    async with asyncio.TaskGroup() as group:
        if network.agent.http:
            from peakmesh_agent.monitoring.http import serve_http

            start(serve_http(runtime, live))
        if network.observer:
            from peakmesh_agent.monitoring.feed import feed_observer

            start(feed_observer(runtime, live))
        if live and config.mqtt:
            from peakmesh_agent.devices.mqtt.driver import MqttDriver

            zone = config.shared.horizon.zone
            start(MqttDriver(live.link, config.mqtt, config.device, zone, config.path).run())
        if network.coordinator:
            from peakmesh_agent.runtime.bootstrap import Bootstrap

            bootstrap = Bootstrap(runtime)
            start(bootstrap.follow())
            await bootstrap.joined()
        if live:
            await live.run()
        elif supervised:
            from peakmesh_agent.runtime.supervised import plan_supervised

            await plan_supervised(runtime)
        else:
            await plan_once(runtime)
        for service in services:
            service.cancel()


async def serve(configs: list[Config], at_exit: ExitStack, supervised: bool = False) -> bool:
    """False if a signal stopped it. `at_exit` gets what must wait until the loop has ended."""
    task = asyncio.current_task()
    assert task is not None
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    runtimes: list[AgentRuntime] = []
    try:
        for config in configs:
            runtime = AgentRuntime(config)
            runtimes.append(runtime)
            at_exit.callback(runtime.mesh.context.destroy)
            names = ", ".join(sorted(runtime.mesh.dialers)) or "none"
            runtime.log.info("listening on port %d; neighbours: %s", runtime.mesh.port, names)
            for warning in config.warnings:
                runtime.log.warning("%s", warning)
        async with asyncio.TaskGroup() as group:
            for runtime in runtimes:
                group.create_task(run_agent(runtime, supervised))
    except asyncio.CancelledError:
        return False
    finally:
        for runtime in runtimes:
            runtime.mesh.close()
    return True
