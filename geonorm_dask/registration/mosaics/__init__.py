"""Keeping a seamless mosaic up to date."""
