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
from peakmesh.results.record import Record
from peakmesh_agent.negotiation.convergence import Progress
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_protocol.errors import InputError, RunError
from peakmesh_protocol.transport.keys import keep_secret, public_key

_MIB_PER_AGENT = 45  # Private memory; libraries are shared.
_START_S = 120  # With no agent getting ready in this long, something is stuck.


@dataclass
class _Child:
    process: "subprocess.Popen[bytes]"
    folder: Path
    key: str
    port: int = 0
    unread: bytes = b""

    def tell(self, order: object) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # Its end will be noticed when reading.
            self.process.stdin.write(json.dumps(order).encode() + b"\n")
            self.process.stdin.flush()


def run_fleet(
    fleet: Fleet,
    *,
    trace: bool = False,
    on_start: Callable[[int], None] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Record:
    _check_room(fleet)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="peakmesh-") as folder,
            _Launcher(fleet) as launcher,
        ):
            launcher.start(Path(folder), trace, on_start)
            return launcher.watch(on_progress)
    except OSError as error:
        raise RunError(f"cannot start the agents ({error}): try `peakmesh simulate`") from None


def _check_room(fleet: Fleet) -> None:
    count, warm_start = len(fleet.members), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if count * _MIB_PER_AGENT * 2**20 > warm_start:
        raise InputError(
            f"{count} processes need about {count * _MIB_PER_AGENT / 1024:.0f} GiB, and this "
            f"machine has {warm_start / 2**30:.0f}: use `peakmesh simulate`"
        )
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 100 + max(2 * count, 8 * max(map(len, fleet.neighbours.values())))
    if 0 <= soft < wanted:
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )


class _Launcher:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._record = fleet, Record()
        self._children: dict[str, _Child] = {}
        self._selector = selectors.DefaultSelector()

    def __enter__(self) -> "_Launcher":
        self._handler = None
        if threading.current_thread() is threading.main_thread():
            self._handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        return self

    def __exit__(self, *_: object) -> None:
        for child in self._children.values():
            child.process.kill()
        for child in self._children.values():
            with contextlib.suppress(BrokenPipeError), child.process:
                pass
        self._selector.close()
        if self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)

    def start(self, root: Path, trace: bool, on_start: Callable[[int], None] | None) -> None:
        """No agent's timeouts begin until all are up, however slow the machine."""
        for name in self._fleet.members:
            self._spawn(name, root / name)
        for name, child in self._children.items():
            names = {self._children[peer].key: peer for peer in self._fleet.neighbours[name]}
            child.tell({"names": names, "trace": trace})
        for ready, (name, port) in enumerate(self._answers("port"), 1):
            self._children[name].port = port
            if on_start:
                on_start(ready)
        for name, child in self._children.items():
            peers = [
                {"name": peer, "address": f"127.0.0.1:{other.port}", "public_key": other.key}
                for peer in self._fleet.neighbours[name]
                if (other := self._children[peer])
            ]
            child.tell(peers)
        list(self._answers("wired"))
        for child in self._children.values():
            child.tell("go")

    def watch(self, on_progress: Callable[[Progress], None] | None) -> Record:
        record, settings, started_s = self._record, self._fleet.shared.solver, time.monotonic()
        end_s = started_s + settings.deadline_s + 6 * settings.peer_timeout_s
        while self._selector.get_map() and time.monotonic() < end_s:
            for name, report in self._read(end_s - time.monotonic()):
                if report is None:
                    self._collect(name)
                elif "progress" in report:
                    record.progress.append(progress := Progress(**report["progress"]))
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
                    if 2 * len(record.finished) > len(self._children):
                        end_s = time.monotonic() + 3 * settings.peer_timeout_s + 5
        for key in list(self._selector.get_map().values()):
            self._children[key.data].process.kill()
            self._collect(key.data)
        return record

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
        self._children[name] = _Child(process, folder, key)
        assert process.stdout is not None
        self._selector.register(process.stdout, selectors.EVENT_READ, name)

    def _answers(self, key: str) -> Iterator[tuple[str, Any]]:
        waiting = set(self._children)
        while waiting:
            since_s = time.monotonic()
            for name, report in self._read(_START_S):
                if report is None:
                    raise RunError(f"the agent of {name} ended while starting: see its message")
                waiting.discard(name)
                yield name, report[key]
            if time.monotonic() - since_s >= _START_S:
                raise RunError(f"the agent of {min(waiting)} did not start within {_START_S} s")

    def _read(self, timeout_s: float) -> Iterator[tuple[str, dict[str, Any] | None]]:
        """None marks an agent's end."""
        for key, _ in self._selector.select(min(timeout_s, 3600)):
            child = self._children[key.data]
            if not (data := os.read(key.fd, 2**16)):
                self._selector.unregister(key.fileobj)
                yield key.data, None
            *lines, child.unread = (child.unread + data).split(b"\n")
            yield from ((key.data, json.loads(line)) for line in lines)

    def _collect(self, name: str) -> None:
        child = self._children[name]
        if status := child.process.wait():
            how = f"by signal {-status}" if status < 0 else f"with status {status}"
            self._record.warnings.append(f"the agent of {name} ended {how}")
        with contextlib.suppress(FileNotFoundError):
            text = (child.folder / "plan.json").read_bytes()
            self._record.plans[name] = Plan.model_validate_json(text)
