"""Passages of a buffer, and the law at a time t."""
