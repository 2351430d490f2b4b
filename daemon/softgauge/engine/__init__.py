"""Samples in, records out, with no I/O and no wall clock."""
