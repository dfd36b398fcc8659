"""Star trackers and gyros, smoothed together."""
