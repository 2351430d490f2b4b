"""The engine over files and frames, with no broker and no store."""
