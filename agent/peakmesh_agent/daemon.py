"""Starts the agents of one process and their services, and stops them cleanly."""

import asyncio
import signal
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from peakmesh_agent.devices.drivers import find_driver
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.config import Config
from peakmesh_agent.runtime.once import plan_once

if TYPE_CHECKING:
    from peakmesh_agent.devices.link import DeviceLink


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
        if live:
            for run in _device_services(config, live.link):
                start(run())
        if network.coordinator:
            from peakmesh_agent.runtime.bootstrap import Bootstrap

            bootstrap = Bootstrap(runtime)
            start(bootstrap.follow())
            await bootstrap.joined()
        has_feeds = any(series.is_fed for _, series in config.changing)
        if live and (has_feeds or network.agent.relays_feeds):
            from peakmesh_agent.runtime.feeds import FeedService

            start(FeedService(runtime, live).run())
        if live:
            await live.run()
        elif supervised:
            from peakmesh_agent.runtime.supervised import plan_supervised

            await plan_supervised(runtime)
        else:
            await plan_once(runtime)
        for service in services:
            service.cancel()


def _device_services(
    config: Config, link: "DeviceLink"
) -> list[Callable[[], Coroutine[Any, Any, None]]]:
    """The driver, and the owner's topics if there is a broker."""
    from peakmesh_agent.devices.base import DriverContext

    name, mqtt = config.device.driver, config.mqtt
    if name == "mqtt" and not mqtt:
        return []
    place = f"{config.path}: [device]"
    zone = config.shared.horizon.zone
    context = DriverContext(config=config.path, place=place, zone=zone, mqtt=mqtt)
    services = [find_driver(name, place)(link, config.device, context).run]
    if mqtt and name != "mqtt":  # That driver serves them on its own connection.
        from peakmesh_agent.devices.mqtt.owner import OwnerTopics

        services.append(OwnerTopics(link, mqtt, config.path).run)
    return services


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
