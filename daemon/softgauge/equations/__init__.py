"""Text to checked expression to derivatives to machine code."""
