"""Known fall-off, and measures of how well it is recovered."""
