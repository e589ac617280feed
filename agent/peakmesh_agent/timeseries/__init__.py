"""Slots of time, and the series that give each slot a value."""
