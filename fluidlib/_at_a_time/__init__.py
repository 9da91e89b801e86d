"""The law of both buffers at a time t."""
