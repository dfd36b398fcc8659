"""Measuring and removing stripes, and repairing defective lines."""
