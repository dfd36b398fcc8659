"""Logs, metrics and hooks."""
