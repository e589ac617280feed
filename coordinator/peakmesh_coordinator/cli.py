"""`peakmesh-coordinator CONFIG`"""

import argparse
import asyncio
import contextlib
import resource
import sys
from pathlib import Path

from peakmesh_protocol.system.cli import exit_status, start_logging, use_one_thread


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="peakmesh-coordinator",
        description="Tell enrolled agents who their neighbours are. Edits to CONFIG apply at once.",
    )
    parser.add_argument("config", type=Path, help="coordinator.toml, from `peakmesh provision`")
    parser.add_argument("--json-logs", action="store_true", help="log a JSON object per line")
    parser.add_argument(
        "--heartbeat", type=Path, metavar="FILE", help="touch this every second while serving"
    )
    options = parser.parse_args(arguments)
    use_one_thread()
    start_logging(as_json=options.json_logs)
    return exit_status("peakmesh-coordinator", lambda: _run(options.config, options.heartbeat))


def _run(path: Path, heartbeat: Path | None) -> int:
    import zmq

    from peakmesh_coordinator.service import serve

    with contextlib.suppress(ValueError, OSError):  # Every agent keeps a connection open.
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with zmq.Context() as context:
        asyncio.run(serve(path, context, heartbeat))
    return 0


if __name__ == "__main__":
    sys.exit(main())
