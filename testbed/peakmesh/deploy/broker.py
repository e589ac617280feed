"""The broker that `provision --demo` adds."""

BROKER_PORT = 1883
DEMO_CONFIG = f"listener {BROKER_PORT}\nallow_anonymous true\nconnection_messages false\n"
