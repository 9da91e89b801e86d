"""The questions that users ask, and the refinement of the mesh that checks each answer.

It offers `solve`, `first_return`, `transient`, `Operators` and `sweep`, with their results.
"""
