"""What is extracted from an image before any fit: cells, pair weights and matched points."""
