"""Exact simulation, from one event to the next. It never imports the DG side.

It offers the motion of many paths at once, and the samples that `fluidlib.simulate` returns.
"""
