import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def children_hear_signals():
    """A shell's `&` ignores SIGINT and nohup ignores SIGHUP, and every child inherits that.

    A handler is not inherited, so with one in place the processes that tests start can be
    interrupted as they would be in a terminal.
    """
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
