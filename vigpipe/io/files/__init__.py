"""Image files: their formats and tags, and folders of them."""
