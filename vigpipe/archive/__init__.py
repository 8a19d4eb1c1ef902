"""All reading and writing: sources, outputs, tags and the catalogue."""
