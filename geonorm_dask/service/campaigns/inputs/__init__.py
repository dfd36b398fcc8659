"""Which files there are, and which frames and outputs they make."""
