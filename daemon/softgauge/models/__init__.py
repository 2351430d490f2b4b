"""Models in the users' own language, and the built-in library."""
