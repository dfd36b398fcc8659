"""Images with a longitude and a latitude for each pixel."""
