"""Registering one scene to another."""
