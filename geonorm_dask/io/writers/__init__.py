"""From lazy images to files that appear whole or not at all."""
