"""Sources of samples and sinks of records."""
