"""How agents agree on one plan: the rounds, the fleet-wide sums and the stopping rule."""
