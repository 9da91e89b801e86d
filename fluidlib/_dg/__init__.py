"""A model on a mesh: its unknowns with true atoms, its operators, and copies for rays."""
