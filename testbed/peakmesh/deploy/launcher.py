"""`peakmesh run`: a real agent process for each load, over encrypted TCP on loopback."""

import contextlib
import json
import os
import resource
import selectors
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from peakmesh.fleet.agent_tables import agent_table
from peakmesh.fleet.definition import Fleet
from peakmesh.results.record import RunRecord
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_protocol.errors import InputError, RunError
from peakmesh_protocol.transport.keys import keep_secret, public_key

_MIB_PER_AGENT = 45  # Private memory; libraries are shared.
_START_TIMEOUT_S = 120  # With no agent getting ready in this long, something is stuck.


@dataclass
class _AgentProcess:
    process: "subprocess.Popen[bytes]"
    folder: Path
    public_key: str
    port: int = 0
    unread: bytes = b""  # The start of a line that has not ended yet.

    def send(self, message: object) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # Its end will be noticed when reading.
            self.process.stdin.write(json.dumps(message).encode() + b"\n")
            self.process.stdin.flush()


def run_fleet(
    fleet: Fleet,
    *,
    trace: bool = False,
    on_start: Callable[[int], None] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> RunRecord:
    _check_resources(fleet)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="peakmesh-") as folder,
            _Launcher(fleet) as launcher,
        ):
            launcher.start(Path(folder), trace, on_start)
            return launcher.watch(on_progress)
    except OSError as error:
        raise RunError(f"cannot start the agents ({error}): try `peakmesh simulate`") from None


def _check_resources(fleet: Fleet) -> None:
    count = len(fleet.members)
    memory_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if count * _MIB_PER_AGENT * 2**20 > memory_bytes:
        raise InputError(
            f"{count} processes need about {count * _MIB_PER_AGENT / 1024:.0f} GiB, and this "
            f"machine has {memory_bytes / 2**30:.0f}: use `peakmesh simulate`"
        )
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 100 + max(2 * count, 8 * max(map(len, fleet.neighbours.values())))
    if 0 <= soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )


class _Launcher:
    """Starts an agent process for each load, and records what they report.

    `run_fleet` enters it, calls `start` and then `watch`. Leaving it kills any agent that is left.
    It talks to each agent in lines of JSON, over stdin and stdout; the agent's side is
    `peakmesh_agent.runtime.supervised`. Those lines carry addresses, the word to begin, and
    progress. The negotiation itself goes between the agents' own sockets, as on real hosts.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._record = RunRecord()
        self._earlier_sigterm_handler: Any = None
        self._agents: dict[str, _AgentProcess] = {}
        self._selector = selectors.DefaultSelector()

    def __enter__(self) -> "_Launcher":
        if threading.current_thread() is threading.main_thread():
            self._earlier_sigterm_handler = signal.signal(
                signal.SIGTERM, signal.default_int_handler
            )
        return self

    def __exit__(self, *_: object) -> None:
        for agent in self._agents.values():
            agent.process.kill()
        for agent in self._agents.values():
            with contextlib.suppress(BrokenPipeError), agent.process:
                pass
        self._selector.close()
        if self._earlier_sigterm_handler is not None:
            signal.signal(signal.SIGTERM, self._earlier_sigterm_handler)

    def start(self, root: Path, trace: bool, on_start: Callable[[int], None] | None) -> None:
        """No agent's timeouts begin until all are up, however slow the machine."""
        for name in self._fleet.members:
            self._spawn(name, root / name)
        for name, agent in self._agents.items():
            names = {self._agents[peer].public_key: peer for peer in self._fleet.neighbours[name]}
            agent.send({"names": names, "trace": trace})
        for ready, (name, port) in enumerate(self._await_reports("port"), 1):
            self._agents[name].port = port
            if on_start:
                on_start(ready)
        for name, agent in self._agents.items():
            agent.send([self._endpoint(peer) for peer in self._fleet.neighbours[name]])
        list(self._await_reports("wired"))
        for agent in self._agents.values():
            agent.send("go")

    def watch(self, on_progress: Callable[[Progress], None] | None) -> RunRecord:
        """Until every agent has ended, or is long overdue."""
        record = self._record
        settings = self._fleet.shared.solver
        started_s = time.monotonic()
        end_s = started_s + settings.deadline_s + 6 * settings.peer_timeout_s
        while self._selector.get_map() and time.monotonic() < end_s:
            for name, report in self._read(end_s - time.monotonic()):
                if report is None:
                    self._collect(name)
                elif "progress" in report:
                    progress = Progress(**report["progress"])
                    record.progress.append(progress)
                    if on_progress:
                        on_progress(progress)
                elif "power_kw" in report:
                    record.add_round(report["round"], np.array(report["power_kw"]), report["rho"])
                else:
                    record.finished.add(name)
                    record.seconds = time.monotonic() - started_s
                    record.cpu_s += report["cpu_s"]
                    record.agent_rounds += report["rounds"]
                    record.resident_mib = max(record.resident_mib, report["resident_mib"])
                    # Whoever is still running long after this is frozen, and has been dropped.
                    if 2 * len(record.finished) > len(self._agents):
                        end_s = time.monotonic() + 3 * settings.peer_timeout_s + 5
        for key in list(self._selector.get_map().values()):
            self._agents[key.data].process.kill()
            self._collect(key.data)
        return record

    def _endpoint(self, name: str) -> dict[str, str]:
        agent = self._agents[name]
        return {"name": name, "address": f"127.0.0.1:{agent.port}", "public_key": agent.public_key}

    def _spawn(self, name: str, folder: Path) -> None:
        folder.mkdir()
        table = agent_table(replace(self._fleet, live=None), name)
        table |= {"roster": self._fleet.names, "agent": {"bind": "127.0.0.1:0"}}
        (folder / "agent.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
        key = public_key(keep_secret(folder / "secret.key"))
        process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "peakmesh_agent.cli",
                "--supervised",
                folder / "agent.toml",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C comes to us alone.
        )
        self._agents[name] = _AgentProcess(process, folder, key)
        assert process.stdout is not None
        self._selector.register(process.stdout, selectors.EVENT_READ, name)

    def _await_reports(self, key: str) -> Iterator[tuple[str, Any]]:
        waiting = set(self._agents)
        while waiting:
            since_s = time.monotonic()
            for name, report in self._read(_START_TIMEOUT_S):
                if report is None:
                    raise RunError(f"the agent of {name} ended while starting: see its message")
                waiting.discard(name)
                yield name, report[key]
            if time.monotonic() - since_s >= _START_TIMEOUT_S:
                raise RunError(
                    f"the agent of {min(waiting)} did not start within {_START_TIMEOUT_S} s"
                )

    def _read(self, timeout_s: float) -> Iterator[tuple[str, dict[str, Any] | None]]:
        """None marks an agent's end."""
        for key, _ in self._selector.select(min(timeout_s, 3600)):
            agent = self._agents[key.data]
            data = os.read(key.fd, 2**16)
            if not data:
                self._selector.unregister(key.fileobj)
                yield key.data, None
            *lines, agent.unread = (agent.unread + data).split(b"\n")
            yield from ((key.data, json.loads(line)) for line in lines)

    def _collect(self, name: str) -> None:
        agent = self._agents[name]
        status = agent.process.wait()
        if status:
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            self._record.warnings.append(f"the agent of {name} ended {how}")
        with contextlib.suppress(FileNotFoundError):
            text = (agent.folder / "plan.json").read_bytes()
            self._record.plans[name] = Plan.model_validate_json(text)
