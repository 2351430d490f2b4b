"""The report of a fit: its statistics, and their text, JSON and HTML forms."""
