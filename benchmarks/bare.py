"""The floor under a round: the same encrypted frames on the same graph, and nothing else."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import Manager
from statistics import mean
from threading import Barrier

import zmq

from peakmesh_coordinator.graphs import Neighbours

_ROUNDS = 400


def _exchange(
    neighbours: Neighbours, frame: bytes, endpoints: dict, barrier: Barrier, name: str
) -> float:
    with zmq.Context() as context:
        public, secret = zmq.curve_keypair()
        router = context.socket(zmq.ROUTER)
        router.curve_server = True
        router.curve_secretkey = secret
        router.rcvtimeo = 30_000
        endpoints[name] = router.bind_to_random_port("tcp://127.0.0.1"), public
        barrier.wait(60)
        dealers = [context.socket(zmq.DEALER) for _ in neighbours[name]]
        for dealer, peer in zip(dealers, neighbours[name], strict=True):
            port, dealer.curve_serverkey = endpoints[peer]
            dealer.curve_publickey = public
            dealer.curve_secretkey = secret
            dealer.connect(f"tcp://127.0.0.1:{port}")
        barrier.wait(60)
        started_s = time.process_time()
        for _ in range(_ROUNDS):
            for dealer in dealers:
                dealer.send(frame)
            for _ in range(2 * len(dealers)):  # A route and a frame from each.
                router.recv()
        spent_s = time.process_time() - started_s
        barrier.wait(60)
        context.destroy(0)
    return spent_s / _ROUNDS


def bare_round_s(neighbours: Neighbours, frame_bytes: int) -> float:
    """CPU per process and round, on blocking sockets, with no asyncio, decoding or solving."""
    with Manager() as shared, ProcessPoolExecutor(len(neighbours)) as pool:
        common = neighbours, bytes(frame_bytes), shared.dict(), shared.Barrier(len(neighbours))
        return mean(pool.map(partial(_exchange, *common), neighbours))
