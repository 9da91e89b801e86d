"""More of one fluid queue, on top of the core. It knows nothing of models or meshes.

It offers the `Pencil` (B, C), the banded solver, a capacity, passages, and the inversion of
transforms.
"""
