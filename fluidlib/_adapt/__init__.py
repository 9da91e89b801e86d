"""From a plan to its answers: the driver, the sequence of meshes, and the stopping rule."""
