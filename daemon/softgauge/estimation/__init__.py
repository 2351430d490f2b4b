"""Tracks the parameters of a model through moving windows. It knows models and arrays, and no plant file."""
