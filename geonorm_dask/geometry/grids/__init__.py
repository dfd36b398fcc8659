"""Map grids, and how CF and other libraries describe them."""
