"""The balance solver and its diagnosis."""
