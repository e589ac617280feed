"""The demo's fleets, and the simulated devices, broker and processes of the live demo."""
