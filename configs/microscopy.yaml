# A Zarr stack of 12-bit frames under uneven illumination.
version: 1
dims: {image: t, y: row, x: col}
model: field
transfer: linear
black_level: 100   # the camera's offset; leave it out to have it estimated
white_level: 4095
