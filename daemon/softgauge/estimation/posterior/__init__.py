"""A tracked parameter across windows: its level, its steps, its change, and their limits."""
