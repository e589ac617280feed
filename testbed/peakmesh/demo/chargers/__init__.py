"""Simulated OCPP 1.6J chargers, with the quirks of real ones."""
