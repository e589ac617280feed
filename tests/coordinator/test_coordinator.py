import asyncio
import contextlib
import logging
import random
import tomllib

import msgpack
import networkx as nx
import pytest
import zmq

from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.bootstrap import Bootstrap
from peakmesh_agent.runtime.config import read_config
from peakmesh_coordinator.enrolment import Enrolment
from peakmesh_coordinator.graph_repair import repair_graph
from peakmesh_coordinator.graphs import Topology
from peakmesh_coordinator.service import Coordinator
from peakmesh_protocol.errors import InputError
from peakmesh_protocol.messages import decode, encode
from peakmesh_protocol.system.rate_limited_log import RateLimitedLog
from peakmesh_protocol.transport.directory import Ask, Directory, digest
from peakmesh_protocol.transport.keys import new_secret, public_key, read_secret
from peakmesh_protocol.transport.peers import Endpoint
from peakmesh_protocol.transport.sockets import Dialer
from support import fleets

RING = fleets.fleet(*map(fleets.house, "abcde"), topology={"kind": "ring"})


async def until(condition):
    async with asyncio.timeout(100):
        while not condition():
            await asyncio.sleep(0.01)


class Caller:
    def __init__(self, site, context, secret):
        key = public_key(read_secret(site.out / "_coordinator/secret.key"))
        self.frames, self.refusals = [], RateLimitedLog(logging.getLogger("caller"))
        endpoint = Endpoint(address=site.coordinator_address, public_key=key)
        self.dialer = Dialer(
            context, "it", endpoint, secret, self.refusals, on_frame=self.frames.append
        )

    async def ask(self, holds=None):
        await until(lambda: self.dialer.connected)
        before = len(self.frames)
        self.dialer.send(encode(Ask(holds=holds)))
        await until(lambda: len(self.frames) > before)
        return [peer.name for peer in decode(self.frames[-1], Directory).neighbours]


@pytest.fixture
def story(site):
    """Runs `tell(coordinator, call)` beside a coordinator on a real socket."""
    site.provision(RING, coordinator=True)

    async def run(tell, context):
        with contextlib.ExitStack() as at_exit:

            def call(name=None, secret=None):
                caller = Caller(
                    site, context, secret or read_secret(site.out / name / "secret.key")
                )
                at_exit.callback(caller.dialer.close)
                return caller

            at_exit.callback((coordinator := Coordinator(site.coordinator_file, context)).close)
            await tell(coordinator, call)

    with zmq.Context() as context:
        yield lambda tell: asyncio.run(run(tell, context))


def test_an_enrolled_key_learns_its_neighbours_and_the_roster_and_nothing_more(site, story):
    async def tell(_, call):
        await (caller := call("a")).ask()
        config = tomllib.loads((site.out / "a/agent.toml").read_text())
        assert msgpack.unpackb(caller.frames[0]) == {
            "v": 1,
            "kind": "directory",
            "neighbours": config["neighbour"],
            "roster": [*"abcde"],
        }

    story(tell)


def test_nonsense_and_a_current_digest_get_no_answer(story, caplog):
    async def tell(_, call):
        await (caller := call("a")).ask()
        for frame in (b"", b"\xc1", msgpack.packb({"v": 1, "kind": "directory"})):
            caller.dialer.send(frame)
        caller.dialer.send(encode(Ask(holds=digest(caller.frames[0]))))
        caller.dialer.send(msgpack.packb({"v": 2}))
        await until(lambda: "protocol 2" in caplog.text)
        assert await call("b").ask() == ["a", "c"]
        assert len(caller.frames) == 1

    story(tell)


def test_a_stranger_is_refused_until_it_is_enrolled(site, story, caplog):
    async def tell(coordinator, call):
        newcomer = call(secret=(secret := new_secret()))
        await until(lambda: newcomer.refusals.counts["refused"])
        assert f"its key {public_key(secret)} is not among" in caplog.text
        with site.coordinator_file.open("a") as file:
            file.write('[[agent]]\nname = "f"\naddress = "127.0.0.1:1"\n')
            file.write(f'public_key = "{public_key(secret)}"')
        coordinator.reload()
        neighbours = await newcomer.ask()
        assert neighbours
        for name in neighbours:
            assert "f" in await call(name).ask()

    story(tell)


def test_a_removed_load_is_refused_on_its_open_connection_and_the_ring_closes(site, story, caplog):
    async def tell(coordinator, call):
        removed, staying = call("b"), call("a")
        await removed.ask()
        assert await staying.ask() == ["b", "e"]
        tables = site.coordinator_file.read_text().split("[[agent]]")
        site.coordinator_file.write_text("[[agent]]".join(tables[:2] + tables[3:]))
        coordinator.reload()
        removed.dialer.send(encode(Ask()))
        await until(lambda: "a key that was removed" in caplog.text)
        assert await staying.ask(digest(staying.frames[-1])) == ["c", "e"]
        assert len(removed.frames) == 1

    story(tell)


@pytest.mark.parametrize("damage", [lambda p: p.write_text("[[agent"), lambda p: p.unlink()])
def test_a_broken_edit_changes_nothing(site, story, caplog, damage):
    async def tell(coordinator, call):
        damage(site.coordinator_file)
        coordinator.reload()
        assert "The earlier enrolment stays in force" in caplog.text
        assert await call("a").ask() == ["b", "e"]

    story(tell)


@contextlib.contextmanager
def station_of(site, name):
    runtime = AgentRuntime(read_config(site.out / name / "agent.toml"))
    try:
        yield runtime
    finally:
        runtime.mesh.close()
        runtime.mesh.context.destroy()


def test_the_cache_serves_until_the_config_is_provisioned_anew(site, story, caplog):
    def neighbours_without_asking():
        with station_of(site, "a") as runtime:
            Bootstrap(runtime)
            return sorted(runtime.mesh.dialers)

    async def tell(coordinator, _):
        site.coordinator_file.write_text(site.coordinator_file.read_text().replace('"e"', '"z"'))
        coordinator.reload()
        with station_of(site, "a") as runtime:
            following = asyncio.create_task(Bootstrap(runtime).follow())
            await until(lambda: "z" in runtime.roster)
            following.cancel()
            await asyncio.wait([following])
        assert neighbours_without_asking() == ["b", "z"]
        site.provision(RING | {"topology": {"kind": "line"}}, coordinator=True)
        assert neighbours_without_asking() == ["b"]
        (site.out / "a/state/topology.json").write_text("{")
        assert neighbours_without_asking() == ["b"]
        assert "topology.json is damaged" in caplog.text

    story(tell)


def test_an_agent_ignores_an_answer_that_was_meant_for_another_name(site, story, caplog):
    async def tell(coordinator, _):
        site.coordinator_file.write_text(site.coordinator_file.read_text().replace('"a"', '"z"'))
        coordinator.reload()
        with station_of(site, "a") as runtime:
            following = asyncio.create_task(Bootstrap(runtime).follow())
            await until(lambda: "not as a" in caplog.text)
            assert runtime.roster == (*"abcde",)
            following.cancel()
            await asyncio.wait([following])

    story(tell)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nmore = 1", "format is 2.*upgrade"),
        ("listen", "lisen", "unknown key 'lisen': the keys are format, listen"),
        ('name = "b"', 'name = "a"', "2 agents have the name 'a'"),
        ('name = "b"', "name = 3", "agent.2.name is 3"),
        ('name = "b"', "", "agent.2.name is missing"),
        ('public_key = "', 'public_key = "x', "agent.1.public_key: .* is not a public key"),
        ("[[agent]]", "[[agent", "not valid TOML"),
    ],
)
def test_a_mistake_in_the_file_is_named(site, old, new, message):
    site.provision(RING, coordinator=True)
    site.coordinator_file.write_text(site.coordinator_file.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Enrolment(site.coordinator_file)


@pytest.mark.parametrize("kind", ["regular", "ring", "line", "star"])
@pytest.mark.parametrize("seed", range(5))
def test_the_graph_stays_connected_and_sparse_as_loads_come_and_go(kind, seed):
    rng = random.Random(seed)
    listed = Topology(kind=kind, seed=seed).connect([f"old-{n}" for n in range(20)])
    assert repair_graph(listed) == listed
    most = max(6, *map(len, listed.values()))
    for step in range(60):
        if len(listed) > 1 and rng.random() < 0.55:
            del listed[rng.choice(list(listed))]
        else:
            listed[f"new-{step}"] = []
        repaired = repair_graph(listed)
        graph = nx.Graph(repaired)
        assert repaired.keys() == {*graph} == listed.keys() and nx.is_connected(graph)
        assert all(sorted(graph[name]) == repaired[name] for name in listed)
        assert not nx.number_of_selfloops(graph)
        assert graph.number_of_edges() <= 2.5 * len(listed)
        assert max(map(len, repaired.values())) <= most


def test_one_load_more_or_less_moves_only_its_neighbours():
    before = Topology().connect([f"old-{n}" for n in range(30)])
    more = repair_graph(before | {"new": []})
    assert sorted(name for name in before if more[name] != before[name]) == more["new"]
    assert {*map(len, more.values())} == {4}
    less = repair_graph({name: links for name, links in before.items() if name != "old-7"})
    assert sorted(name for name in less if less[name] != before[name]) == before["old-7"]
