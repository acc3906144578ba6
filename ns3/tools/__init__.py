"""What `run` and `evaluate` are made of."""
