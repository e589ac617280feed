"""Each refusal, on real sockets."""

import asyncio
import contextlib
import json
import logging
import math
import socket

import msgpack
import numpy as np
import pytest
import zmq

from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.runtime.once import plan_once
from peakmesh_protocol.errors import InputError, RunError
from peakmesh_protocol.messages import MAX_FRAME_BYTES, Close, Message, Update, encode
from peakmesh_protocol.transport.keys import keep_secret, new_secret, public_key, read_secret
from peakmesh_protocol.transport.mesh import Mesh
from support.fleets import car, fleet, room
from support.loopback import PATIENCE_S, on_loopback, until


def note(sender, epoch=0):
    body = Close(token=bytes(16), reply=False)
    return Message(sender=sender, run=0, boot=bytes(16), epoch=epoch, body=body)


def pair(net):
    a, b = net.mesh("a"), net.mesh("b")
    a.connect([net.peers["b"]])
    b.connect([net.peers["a"]])
    return a, b


async def hears_b(a, b):
    """Everything that `a` takes until a message from `b` is among it."""
    heard = []

    def arrived():
        heard.extend(a.take())
        return ("b", note("b")) in heard

    await until(arrived, lambda: b.send([("a", note("b"))]))
    return {(name, message.sender, message.epoch) for name, message in heard}


def try_sending(dealer, frame):
    with contextlib.suppress(zmq.Again):
        dealer.send(frame, zmq.NOBLOCK)


def logged(caplog, name, text):
    return any(text in record.message for record in caplog.records if record.name == name)


@on_loopback
async def test_a_stranger_is_refused_even_with_our_public_key(net, caplog):
    a, b = pair(net)
    try_sending(net.dealer("a", secret := new_secret()), encode(note("b", epoch=7)))
    await until(lambda: a.refusals.counts["stranger"])
    assert logged(caplog, "a", f"its key {public_key(secret)} is not among those that we admit")
    assert await hears_b(a, b) == {("b", "b", 0)}


@on_loopback
async def test_plain_text_is_refused(net):
    a, b = pair(net)
    # By hand, since a real client may hang up first, and leave nothing to refuse.
    greeting = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
    ready, frame = b"\x05READY\x0bSocket-Type\0\0\0\x06DEALER", encode(note("b", epoch=7))
    client = net.enter_context(socket.create_connection(("127.0.0.1", a.port)))
    client.sendall(greeting + bytes([4, len(ready)]) + ready + bytes([0, len(frame)]) + frame)
    await until(lambda: a.refusals.counts["handshake"])
    assert await hears_b(a, b) == {("b", "b", 0)}


@on_loopback
async def test_a_member_that_is_no_neighbour_is_refused_until_it_becomes_one(net, caplog):
    (a, b), c = pair(net), net.mesh("c")
    b.connect([net.peers["a"], net.peers["c"]])
    c.connect([net.peers["a"], net.peers["b"]])
    c.send([("a", note("c", epoch=7))])
    key = net.peers["c"].public_key
    await until(lambda: logged(caplog, "c", f"it refuses our key {key}: put that key in its"))
    assert logged(caplog, "a", f"its key {key} is not among")
    assert await hears_b(a, b) == {("b", "b", 0)}

    a.connect([net.peers["c"]])
    assert (await until(a.take, lambda: c.send([("a", note("c"))])))[0][0] == "c"


@on_loopback
async def test_a_removed_key_is_not_heard_on_its_open_connection(net, caplog):
    a, b = pair(net)
    await hears_b(a, b)
    a.connect([])
    await until(lambda: a.refusals.counts["stranger"], lambda: b.send([("a", note("b"))]))
    assert logged(caplog, "a", "a key that was removed")
    assert a.take() == []


@on_loopback
async def test_a_wrong_key_is_diagnosed_at_both_ends_and_can_be_put_right(net, caplog):
    a, b = net.mesh("a"), net.mesh("b")
    right, wrong = net.peers["a"].public_key, public_key(new_secret())
    a.connect([net.peers["b"]])
    b.connect([net.peers["a"].model_copy(update={"public_key": wrong})])
    b.send([("a", note("b", epoch=7))])
    await until(lambda: logged(caplog, "b", f"is {wrong} the wrong key for it?"))
    await until(
        lambda: logged(caplog, "a", f"wrong key for us, or uses none. Our public key is {right}")
    )
    b.connect([net.peers["a"]])
    assert await hears_b(a, b) == {("b", "b", 0)}


@on_loopback
async def test_with_no_authenticator_nobody_gets_in(net, _, monkeypatch):
    bind = zmq.Socket.bind
    with monkeypatch.context() as patch:
        patch.setattr(zmq.Socket, "bind", lambda self, url: bind(self, url.replace("zap", "gone")))
        a = net.mesh("a")
    b = net.mesh("b")
    a.connect([net.peers["b"]])
    b.connect([net.peers["a"]])
    b.send([("a", note("b"))])
    await until(lambda: b.refusals.counts["handshake"])
    assert (a.take(), b.dialers["a"].connected) == ([], False)


@on_loopback
async def test_nothing_readable_crosses_the_network(net):
    a, b, seen, relays = net.mesh("a"), net.mesh("b"), bytearray(), []

    async def copy(reader, writer):
        with contextlib.closing(writer):
            while data := await reader.read(4096):
                seen.extend(data)
                writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", a.port)
        relays.extend(
            map(asyncio.create_task, [copy(reader, far_writer), copy(far_reader, writer)])
        )

    server = net.enter_context(contextlib.closing(await asyncio.start_server(relay, "127.0.0.1")))
    address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    a.connect([net.peers["b"]])
    b.connect([net.peers["a"].model_copy(update={"address": address})])
    await hears_b(a, b)
    assert b"sender" in encode(note("b")) and b"CURVE" in seen and b"sender" not in seen


@on_loopback
async def test_frames_are_bounded(net):
    a, b = pair(net)
    dealer = net.dealer("a", net.secrets["b"])
    dealer.send_multipart([encode(note("b", epoch=7))] * 2)
    dealer.send(bytes(MAX_FRAME_BYTES + 1))
    await until(lambda: a.refusals.counts["oversized"], lambda: a.take() and pytest.fail("heard"))

    # Still larger, and the connection is cut before the frame is read.
    monitor = net.enter_context(dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED))
    dealer.send(bytes(2 * MAX_FRAME_BYTES))
    await until(lambda: monitor.poll(0))
    dealer.disable_monitor()
    assert await hears_b(a, b) == {("b", "b", 0)}
    assert (a.refusals.counts["malformed"], a.refusals.counts["oversized"]) == (1, 1)


@on_loopback
async def test_a_flood_neither_piles_up_nor_crowds_out_another_neighbour(net, caplog):
    (a, b), _ = pair(net), net.mesh("c")
    a.connect([net.peers["b"], net.peers["c"]])
    dealer = net.dealer("a", net.secrets["c"])
    for _ in range(500):
        dealer.send(b"junk")
    b.send([("a", note("b", epoch=1))])
    await until(lambda: a.refusals.counts["overflow"] >= 500 - 16)
    await until(lambda: ("b", note("b", epoch=1)) in a.take())
    assert a.refusals.counts["malformed"] == 16
    assert caplog.text.count("refused a message from c") == 1


@on_loopback
async def test_sending_to_a_dead_neighbour_never_blocks_or_piles_up(net):
    a = net.mesh("a")
    a.connect([net.peers["a"].model_copy(update={"name": "b"})])  # The loop never gets to answer.
    frame = encode(note("a"))
    assert sum(a.dialers["b"].send(frame) for _ in range(1000)) <= 64


@on_loopback
async def test_a_port_in_use_is_explained(net):
    a = net.mesh("a")
    with pytest.raises(RunError, match=f"cannot listen on 127.0.0.1:{a.port}"):
        Mesh(f"127.0.0.1:{a.port}", new_secret(), logging.getLogger("b"), 2)


@on_loopback
async def test_an_agent_counts_what_a_neighbour_gets_wrong_and_finishes_its_plan(net):
    table = fleet(car("a", 0, 4), room("b"), slots=4, solver={"peer_timeout_s": PATIENCE_S})
    a, b = net.runtime(table, "a"), net.runtime(table, "b")
    a.mesh.connect([net.peers["b"]])
    b.mesh.connect([net.peers["a"]])
    planner = Planner("b", b.config.model, b.config.shared)
    node = planner.node(["a"], asyncio.get_running_loop().time())
    [(_, opening)] = node.outbox

    def forged(**fields):
        return msgpack.packb(opening.model_dump() | fields)

    def update(*multipliers, number=1):
        packed = np.array(multipliers, float).tobytes()
        body = Update(round=number, multipliers=packed, penalty=1, root="a", parent="a")
        return forged(body=body.model_dump())

    agent, dealer = asyncio.create_task(plan_once(a)), net.dealer("a", net.secrets["b"])
    dealer.send(encode(opening))
    for reason, frame in [
        ("repeated", encode(opening)),
        ("impostor", forged(sender="c")),
        ("impostor", forged(sender="a")),
        ("version", forged(v=2)),
        ("stale", forged(run=5)),
        ("settings", forged(body=opening.body.model_dump() | {"settings": {}})),
        ("malformed", b"\xc1"),
        ("malformed", forged(extra=1)),
        ("malformed", forged(body=opening.body.model_dump() | {"penalty": math.nan})),
        ("malformed", update(0.5, 0.5)),
        ("oversized", bytes(MAX_FRAME_BYTES + 1)),
        ("non-finite", update(math.nan, 0, 0, 1)),
        ("non-finite", update(math.inf, 0, 0, 0)),
        ("off-simplex", update(2, -1, 0, 0)),
        ("off-simplex", update(0.5, 0.5, 0.5, 0)),
        ("early", update(1, 0, 0, 0, number=9)),
    ]:
        before = a.dropped_messages()[reason]
        dealer.send(frame)
        await until(lambda: a.dropped_messages()[reason] == before + 1)  # noqa: B023

    await b.negotiate(node, planner)
    await asyncio.gather(agent, b.linger(node))
    plan = json.loads((net.folder / "a/plan.json").read_text())
    assert (plan["status"], plan["missing"], plan["notes"]) == ("optimal", [], [])
    assert plan["total_kw"] == planner.plan.total_kw


def test_a_new_secret_is_private_and_is_kept(tmp_path):
    secret = keep_secret(path := tmp_path / "secret.key")
    assert (path.stat().st_mode & 0o777, keep_secret(path)) == (0o600, secret)


@pytest.mark.parametrize("mode", [0o640, 0o604, 0o620], ids=oct)
def test_a_secret_that_others_can_get_at_is_refused(tmp_path, mode):
    secret = keep_secret(path := tmp_path / "secret.key")
    path.chmod(mode)
    with pytest.raises(InputError, match=r"secret\.key.*chmod 600") as refusal:
        read_secret(path)
    assert secret not in str(refusal.value)


@pytest.mark.parametrize("text", [b"", b"short", b"#" * 40, b"\xff" * 40, b'"' * 40])
def test_a_damaged_secret_is_refused_and_never_replaced(tmp_path, text):
    keep_secret(path := tmp_path / "secret.key")
    path.write_bytes(text)
    with pytest.raises(InputError, match="holds no secret key"):
        keep_secret(path)
    assert path.read_bytes() == text
