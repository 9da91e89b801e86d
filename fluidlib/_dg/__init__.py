"""A model on a mesh.

It offers the `Mesh` (the stencil ω), the numbering of the unknowns with true atoms, the assembly of
B and R through the core, copies of the unknowns for rays, and the law that a vector of
masses stands for.
"""
