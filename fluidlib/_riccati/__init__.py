"""§2 of the paper, for matrices: from B and R to D(s) and Ψ(s), and on to ξ, p, K and π(y).

It offers the `Pencil` (B, C), a verified Ψ, the stationary law of Theorem 2.3, and first passages.
It knows nothing of meshes.
"""
