"""Devices that report and take commands through an MQTT broker."""
