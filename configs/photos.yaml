# A mixed archive of photos. Every key is optional; docs/reference.md lists them all.
version: 1
write: files
max_gain: 4            # brighten by two stops at most, to spare highlights and noise
tolerance_stops: 0.05  # on a rerun, rewrite an image only if its profile moved by more
