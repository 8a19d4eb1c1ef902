"""Remove lens vignetting from image archives, with no calibration shots."""
