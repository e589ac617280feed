"""What the three commands share: logging, and errors that end in an exit status."""

import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from peakmesh_protocol.errors import InputError, RunError

_MOST_WAITING_LINES = 1000


def run_as_batch_job() -> None:
    """On Linux, this thread and its later ones keep their share of the CPU, but interrupt no other.

    Agents that share a core then switch half as often, and read more messages at each wake-up.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:  # Any other is the operator's choice.
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def use_one_thread() -> None:
    """Call before importing numpy: the matrices are small, and BLAS threads only cost memory."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created)),
            "level": record.levelname.lower(),
            "agent": record.name.removeprefix("peakmesh."),
            "message": super().format(record),
        }
        return json.dumps(fields) if self._as_json else "{} {} {}: {}".format(*fields.values())


def start_logging(level: int = logging.INFO, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("peakmesh").setLevel(level)


@contextmanager
def logging_in_background() -> Iterator[None]:
    """So that a full pipe or a busy disk cannot hold up the thread that logs."""
    from logging.handlers import QueueHandler, QueueListener
    from queue import Queue

    root = logging.getLogger()
    handlers = root.handlers
    waiting: Queue[logging.LogRecord] = Queue()
    queued = QueueHandler(waiting)
    queued.addFilter(lambda _: waiting.qsize() < _MOST_WAITING_LINES)
    writer = QueueListener(waiting, *handlers)
    root.handlers = [queued]
    writer.start()
    try:
        yield
    finally:
        root.handlers = handlers
        writer.stop()


def exit_status(program: str, run: Callable[[], int]) -> int:
    """2 for bad input and 1 for a failure while running, each with a message and no traceback."""
    try:
        return run()
    except KeyboardInterrupt:
        print(f"{program}: interrupted", file=sys.stderr)
        return 130
    except (InputError, RunError, ExceptionGroup) as raised:
        error: BaseException = raised
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        if not isinstance(error, InputError | RunError):
            raise
        print(f"{program}: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
