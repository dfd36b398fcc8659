"""Our own stored layouts, which readers and writers share."""
