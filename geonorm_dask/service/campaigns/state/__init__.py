"""What a campaign has done, and what follows from that and from the files that exist."""
