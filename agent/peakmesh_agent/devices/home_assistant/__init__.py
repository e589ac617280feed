"""Devices that Home Assistant reaches: its entities are read, and its services called."""
