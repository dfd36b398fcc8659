"""The compiled loops that make a block's values."""
