"""Meters that are asked for JSON over HTTP."""
