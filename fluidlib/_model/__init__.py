"""What a model means: the paper's T, c and r, and its sets F⁺, F⁻ and F⁰.

It offers `Model` and `Piecewise`, the regimes of X on which the rates are smooth and of one sign,
and the paths that X and Y follow between changes of phase.
"""
