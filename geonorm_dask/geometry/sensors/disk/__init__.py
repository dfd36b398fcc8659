"""Views of the Earth's disk from a high orbit."""
