# Drone flights kept as flight-01/, flight-02/, ..., each with a profile of its own.
version: 1
grouping:
  pattern: (flight-\d+)/
sample: 200     # frames of one flight are alike, so fit on more of them
factory: true   # use the maker's calibration where the tags hold one
