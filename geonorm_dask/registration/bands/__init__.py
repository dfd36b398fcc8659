"""Co-registering the bands of one strip."""
