"""Joining counts with their instrument and telemetry."""
