"""§3 of the paper: from a model and a mesh to the matrices B and R.

It offers the `Mesh` (the stencil ω), the basis φ with M and G, the numbering of the unknowns, the
assembly of Q, B and R, the law that a vector of masses stands for, and the placing of nodes.
"""
