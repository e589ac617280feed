"""OCPP 1.6J, as the central system that a charger dials."""
