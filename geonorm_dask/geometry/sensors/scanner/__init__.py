"""Raw scans, placed by an instrument and its telemetry."""
