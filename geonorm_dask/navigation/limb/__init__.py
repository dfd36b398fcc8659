"""Navigation by the Earth's edge."""
