"""Sources of images and sinks for corrected ones: image files, and Zarr stores."""
