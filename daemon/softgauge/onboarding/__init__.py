"""From a first export to a plant file, and from a plant file to what its data can show."""
