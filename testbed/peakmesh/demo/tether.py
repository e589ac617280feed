"""`python -m peakmesh.demo.tether MODULE ARGUMENT...`: runs MODULE until stdin closes.

The pipe closes however the demo ends, even by SIGKILL, so that no child outlives it.
"""

import os
import runpy
import signal
import sys
import threading
import time

GRACE_S = 5


def _end_with_parent() -> None:
    while os.read(0, 4096):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
