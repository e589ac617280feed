"""Meters, inverters, batteries and chargers on Modbus TCP."""
