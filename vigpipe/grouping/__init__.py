"""From a frame's header and the config to its tags, its settings and its group."""
