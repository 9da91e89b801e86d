"""A model as users give it: its rates and tables, read and checked."""
