"""Bounded minimisers, their stopping rules, and searches from many starts."""
