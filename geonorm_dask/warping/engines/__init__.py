"""One engine for each way in which a sensor can answer. They plan blocks and build the graph."""
