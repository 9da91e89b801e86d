"""Adaptivity: the sequence of meshes, the estimate of the error, and the one refiner."""
