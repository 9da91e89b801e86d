"""Passages of a buffer, and what accumulates until them."""
