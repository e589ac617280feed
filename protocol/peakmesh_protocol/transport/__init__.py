"""Encrypted ZeroMQ links between agents, and the keys and addresses that they need."""
