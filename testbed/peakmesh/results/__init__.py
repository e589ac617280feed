"""A fleet's plan put together from its agents' own, its files, and the central reference."""
