"""A dynamic fit of GNSS fixes."""
