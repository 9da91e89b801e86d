"""Laws of one quantity jointly with the phase, and all that is known without a mesh.

It offers the `Measure` that holds a law's numbers, the `Distribution` that users ask, the `Query`
that is made of each question, the exact law χ of X, the law of a sample, and the `Problem`: where
X lives, and how Y drifts.
"""
