"""Phase unwrapping, tile by tile."""
