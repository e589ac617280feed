"""The observer: it hears the agents' status messages, and serves the live page."""

from peakmesh.ui.live_page.server import serve

__all__ = ["serve"]
