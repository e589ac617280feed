"""The agents' own logic on a virtual clock, for `simulate` and `replay`."""
