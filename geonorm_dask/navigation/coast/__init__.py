"""Navigation by shorelines."""
