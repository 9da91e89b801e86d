"""One fluid queue of bands and nodes, for X and for Y alike."""
