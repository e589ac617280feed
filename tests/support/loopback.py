"""Real agents and hand-driven peers on loopback ports that the system chooses."""

import asyncio
import logging
from contextlib import ExitStack

import zmq

from peakmesh.fleet.agent_tables import agent_table
from peakmesh.fleet.file import load_fleet
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.config import read_config
from peakmesh_protocol.transport.keys import keep_secret, new_secret, public_key
from peakmesh_protocol.transport.mesh import Mesh
from peakmesh_protocol.transport.peers import Peer
from support.fleets import write

PATIENCE_S = 120  # Reached only by a failing test.


async def until(condition, meanwhile=lambda: None):
    async with asyncio.timeout(PATIENCE_S):
        while True:
            value = condition()
            if value:
                return value
            meanwhile()
            await asyncio.sleep(0.01)


class Loopback(ExitStack):
    """Enter it inside the event loop."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.peers = {}
        self.secrets = {}

    def mesh(self, name):
        secret = new_secret()
        return self._enrol(name, secret, Mesh("127.0.0.1:0", secret, logging.getLogger(name), 2))

    def runtime(self, table, name):
        """Called again with the same name, it is a restart: the folder and the key stay."""
        fleet = load_fleet(table)
        folder = self.folder / name
        folder.mkdir(exist_ok=True)
        config = agent_table(fleet, name) | {
            "roster": fleet.names,
            "agent": {"bind": "127.0.0.1:0"},
        }
        secret = keep_secret(folder / "secret.key")
        runtime = AgentRuntime(read_config(write(config, folder / "agent.toml")))
        self._enrol(name, secret, runtime.mesh)
        return runtime

    def dealer(self, to, secret):
        """A bare socket to one of our peers."""
        dealer = self.enter_context(self.enter_context(zmq.Context()).socket(zmq.DEALER))
        dealer.linger = 0
        dealer.curve_secretkey = secret.encode()
        dealer.curve_publickey = public_key(secret).encode()
        dealer.curve_serverkey = self.peers[to].public_key.encode()
        dealer.connect(f"tcp://{self.peers[to].address}")
        return dealer

    def _enrol(self, name, secret, mesh):
        self.callback(mesh.context.destroy, linger=0)
        self.callback(mesh.close)
        address = f"127.0.0.1:{mesh.port}"
        self.peers[name] = Peer(name=name, address=address, public_key=public_key(secret))
        self.secrets[name] = secret
        return mesh


def on_loopback(test):
    """Makes a pytest test of `async def test(net, caplog, monkeypatch)`, or of fewer arguments."""

    def run(tmp_path, caplog, monkeypatch):
        async def main():
            asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
            with Loopback(tmp_path) as net:
                async with asyncio.timeout(2 * PATIENCE_S):
                    await test(*(net, caplog, monkeypatch)[: test.__code__.co_argcount])

        errors = []  # Raised in callbacks, which asyncio would only log.
        try:
            asyncio.run(main())
        finally:
            assert errors == []

    return run
