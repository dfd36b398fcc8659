"""One frame on a worker."""
