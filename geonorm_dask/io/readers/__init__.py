"""From files to lazy images."""
