"""Real agents on loopback sockets, with their state on disk."""

import asyncio
import errno
import json

import pytest

from peakmesh_agent.runtime import once, state_files
from peakmesh_agent.runtime.once import NOT_FINAL, plan_once
from peakmesh_protocol.errors import RunError
from peakmesh_protocol.messages import Close
from support.fleets import car, fleet, room
from support.loopback import PATIENCE_S, on_loopback, until


class Pair:
    """`a` is the root."""

    def __init__(self, net, timeout_s=PATIENCE_S):
        self._net, self.runtimes = net, {}
        self.table = fleet(car("a", 0, 4), room("b"), slots=4, solver={"peer_timeout_s": timeout_s})
        self.restart("a", "b")

    def restart(self, *names):
        self.runtimes |= {name: self._net.runtime(self.table, name) for name in names}
        for name, other in ("ab", "ba"):
            self.runtimes[name].mesh.connect([self._net.peers[other]])

    def run(self, name):
        return asyncio.create_task(plan_once(self.runtimes[name]))

    def lose_closes_from(self, name):
        mesh = self.runtimes[name].mesh
        send = mesh.send
        mesh.send = lambda sent: send([s for s in sent if not isinstance(s[1].body, Close)])

    def path(self, name, file="state/pledge.json"):
        return self._net.folder / name / file

    def plan(self, name):
        plan = json.loads(self.path(name, "plan.json").read_text())
        return plan["status"], plan["missing"], plan["notes"]

    async def run_until_only_a_has_closed(self):
        self.lose_closes_from("a")
        tasks = {name: self.run(name) for name in "ab"}
        await until(lambda: self.runtimes["a"].plan)
        return tasks


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@on_loopback
async def test_a_pledge_carries_a_plan_across_the_restart_of_both_agents(net):
    pair = Pair(net)
    for task in (await pair.run_until_only_a_has_closed()).values():
        task.cancel()
    assert [pair.plan("a"), pair.plan("b")] == [("optimal", [], []), ("optimal", [], [NOT_FINAL])]
    token = pair.runtimes["a"].node.adopted
    pair.restart("a", "b")
    await asyncio.gather(pair.run("a"), pair.run("b"))
    assert pair.plan("a") == pair.plan("b") == ("optimal", [], [])
    assert {runtime.node.adopted for runtime in pair.runtimes.values()} == {token}
    assert not pair.path("a").exists() and not pair.path("b").exists()


@on_loopback
async def test_a_pledge_for_another_config_is_ignored(net):
    pair = Pair(net)
    for task in (await pair.run_until_only_a_has_closed()).values():
        task.cancel()
    pair.table["load"][0]["energy_kwh"] = 5
    pair.restart("a", "b")
    await asyncio.gather(pair.run("a"), pair.run("b"))
    assert sum(pair.runtimes["a"].plan.loads["a"].power_kw) == pytest.approx(5)


@on_loopback
async def test_a_close_that_is_never_confirmed_is_noted_in_the_plan(net):
    pair = Pair(net)
    tasks = await pair.run_until_only_a_has_closed()
    tasks["b"].cancel()
    node = pair.runtimes["a"].node
    for second in range(PATIENCE_S + 5):  # Its clock runs on, so that we need not wait.
        node.poll(asyncio.get_running_loop().time() + second)
    pair.runtimes["a"].mesh.stir()
    await tasks["a"]
    assert pair.plan("a")[2][0].startswith("b adopted this plan but never confirmed it as final")


@on_loopback
async def test_an_agent_whose_neighbour_never_starts_plans_alone(net, caplog):
    pair = Pair(net, timeout_s=0.2)
    await pair.run("a")
    assert pair.plan("a") == ("optimal", ["b"], [])
    assert "dropped b: nothing valid from it for 0.2 s" in caplog.text


async def finished_pair(net):
    pair = Pair(net)
    await asyncio.gather(pair.run("a"), pair.run("b"))
    return pair


async def run_alone(pair, name):
    pair.restart(name)
    runtime = pair.runtimes[name]
    task = pair.run(name)
    await until(lambda: runtime.node)
    now_s = asyncio.get_running_loop().time()
    for second in range(PATIENCE_S + 5):  # Its clock runs on, so that we need not wait.
        if not runtime.node.membership.dropped():
            runtime.node.poll(now_s + second)
    runtime.mesh.stir()
    await task


@on_loopback
async def test_an_agent_restarted_after_the_fleet_finished_keeps_the_agreed_plan(net, caplog):
    pair = await finished_pair(net)
    agreed = pair.path("b", "plan.json").read_text()
    for _ in range(2):
        await run_alone(pair, "b")
        assert pair.path("b", "plan.json").read_text() == agreed
    assert "keeping the plan that more of the fleet agreed on earlier" in caplog.text
    pair.path("b", "state/agreed.json").unlink()
    await run_alone(pair, "b")
    assert pair.plan("b") == ("optimal", ["a"], [])


@on_loopback
async def test_a_finished_fleet_plans_anew_when_one_load_has_changed(net):
    pair = await finished_pair(net)
    before_kw = pair.runtimes["b"].plan.total_kw
    pair.table["load"][0]["energy_kwh"] = 5
    pair.restart("a", "b")
    await asyncio.gather(pair.run("a"), pair.run("b"))
    assert pair.runtimes["a"].plan.total_kw == pair.runtimes["b"].plan.total_kw != before_kw


@on_loopback
async def test_a_damaged_pledge_is_named_and_the_plan_is_made(net, caplog):
    pair = Pair(net)
    pair.path("b").parent.mkdir()
    pair.path("b").write_text('{"format": 1, "config": "')
    await asyncio.gather(pair.run("a"), pair.run("b"))
    assert f"{pair.path('b')} is damaged" in caplog.text
    assert pair.plan("b") == ("optimal", [], [])


@on_loopback
async def test_with_a_full_state_disk_the_plan_is_made(net, caplog, monkeypatch):
    pair = Pair(net)
    monkeypatch.setattr(state_files, "write_atomically", no_space)
    await asyncio.gather(pair.run("a"), pair.run("b"))
    assert f"cannot write {pair.path('b')} (No space left on device)" in caplog.text
    assert pair.plan("b") == ("optimal", [], [])


@on_loopback
async def test_an_agent_that_cannot_write_its_plan_fails_after_the_others_finish(net, _, patch):
    pair, write = Pair(net), once.write_atomically
    full = pair.path("b", "plan.json")
    patch.setattr(
        once,
        "write_atomically",
        lambda path, text: (no_space if path == full else write)(path, text),
    )
    outcomes = await asyncio.gather(pair.run("a"), pair.run("b"), return_exceptions=True)
    assert (outcomes[0], pair.plan("a")) == (None, ("optimal", [], []))
    assert isinstance(outcomes[1], RunError) and f"cannot write {full}" in str(outcomes[1])
    assert pair.path("b").exists()
