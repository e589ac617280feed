"""What a live agent knows of its load: readings where it has them, and the model otherwise."""
