"""What the service keeps on disk: one SQLite file in a folder that one process holds."""
