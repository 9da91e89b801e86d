"""Tools that know nothing of fluids.

It offers the exceptions and warnings, checks of input, finite Markov chains, workers, and the hooks
by which an object is shown and stored.
"""
