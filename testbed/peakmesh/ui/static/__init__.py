"""What the report and the live page share: scripts, styles, and the form of their data."""
