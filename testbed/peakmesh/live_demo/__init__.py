"""Keeps the name under which Compose files and documents run the demo's devices."""
