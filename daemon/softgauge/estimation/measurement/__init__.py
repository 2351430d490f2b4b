"""The way from the process to the record: what instruments and historians do to a signal."""
