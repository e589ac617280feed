"""The asyncio shell of an agent: its config, sockets, clock and state files."""
