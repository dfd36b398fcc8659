"""Navigation by an instrument's other frames."""
