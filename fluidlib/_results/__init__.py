"""What users call: `solve`, the passages, `transient`, `Operators` and `sweep`, with results."""
