"""The Earth: its ellipsoid and frames, map projections, and its shorelines."""
