"""Grids, views of the Earth, mappings between pixels, and shorelines. All private."""
