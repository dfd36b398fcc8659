"""What a run has found, as text, JSON, tables and HTML."""
