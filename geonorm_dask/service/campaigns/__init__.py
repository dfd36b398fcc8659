"""Many frames by one recipe."""
