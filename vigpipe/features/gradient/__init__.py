"""The method `gradient`: what neighbouring cells of one image say about its fall-off."""
