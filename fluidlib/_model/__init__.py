"""What a model means: the paper's T, c and r, and its sets F⁺, F⁻ and F⁰.

It offers `Model` and `Piecewise`; the one reading of them, in `Partition`, `Rules` and `Reach`; and
the paths that X and Y follow between changes of phase.
"""
