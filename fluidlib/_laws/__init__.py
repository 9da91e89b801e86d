"""Laws of one quantity jointly with the phase, and all that is known without a mesh."""
