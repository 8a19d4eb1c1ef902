import cv2
import numpy as np

from vigpipe.features.overlap.hamming import two_nearest


def test_the_two_nearest_descriptors_are_opencv_s():
    random = np.random.default_rng(0)
    theirs = random.integers(0, 256, (300, 32), dtype=np.uint8)
    ours = theirs[::-3] ^ np.packbits(random.random((100, 256)) < 0.1, axis=1)

    distances, nearest = two_nearest(ours.view(np.uint64), theirs.view(np.uint64))

    expected, _ = cv2.batchDistance(ours, theirs, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2)
    assert np.array_equal(distances, expected)
    assert nearest.tolist() == list(range(299, 0, -3))
