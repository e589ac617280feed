"""Readers for the files that people export: meter readings, prices, weather, sessions."""
