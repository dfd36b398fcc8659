"""Synthetic imagery with known errors. It traces rays forward, and shares no geometry with what it tests."""
