"""`peakmesh-agent CONFIG`"""

import argparse
import asyncio
import gc
import logging
import os
import sys
from contextlib import ExitStack
from pathlib import Path

from peakmesh_protocol.system.cli import (
    exit_status,
    logging_in_background,
    run_as_batch_job,
    start_logging,
    use_one_thread,
)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="peakmesh-agent",
        description="Run one load's agent. Unless it is live, it writes its plan and exits.",
    )
    parser.add_argument(
        "config", type=Path, nargs="+", help="agent.toml; several make one process a gateway"
    )
    parser.add_argument("--json-logs", action="store_true", help="log a JSON object per line")
    parser.add_argument("--supervised", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    use_one_thread()
    # Or pydantic would read the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    start_logging(logging.WARNING if options.supervised else logging.INFO, options.json_logs)
    return exit_status("peakmesh-agent", lambda: _run(options.config, options.supervised))


def _run(paths: list[Path], supervised: bool) -> int:
    from peakmesh_agent.daemon import serve
    from peakmesh_agent.runtime.config import read_config

    configs = [read_config(path) for path in paths]
    gc.collect()
    gc.freeze()  # What is loaded by now stays, so collections need not go through it.
    live = all(config.live for config in configs)
    if not any(config.live for config in configs):
        run_as_batch_job()
    with ExitStack() as at_exit:
        if live:
            at_exit.enter_context(logging_in_background())
        if asyncio.run(serve(configs, at_exit, supervised)):
            return 0
    logging.getLogger("peakmesh").info("stopped" if live else "stopped before the plan was final")
    return 0 if live else 1


if __name__ == "__main__":
    sys.exit(main())
