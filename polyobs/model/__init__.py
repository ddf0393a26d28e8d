"""What the user states: plants, bounds and their validation."""
