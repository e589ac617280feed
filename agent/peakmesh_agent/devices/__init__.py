"""Reads and commands real devices. Each protocol has a folder, and `drivers.py` lists them."""
