"""The fleet file: reading it, its JSON Schema, and the table that each agent gets from it."""
