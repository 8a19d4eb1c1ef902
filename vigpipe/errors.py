"""Errors whose messages are written for the user."""


class VigpipeError(Exception):
    """The job cannot run. The message is one line that names the cause."""


class StorageError(VigpipeError):
    """A disk or an object store refused, or kept failing."""


class TransientError(VigpipeError):
    """The cause may pass, so a flow tries again."""


class OutageError(StorageError, TransientError):
    """An object store kept failing, but refused nothing."""


class ImageError(VigpipeError):
    """One image cannot be read or written. The others go on."""


class UnavailableError(ImageError):
    """The cause lies outside the image and may pass, so the next run tries it again."""


class NoEstimateError(VigpipeError):
    """A method cannot serve these images. The message says why."""


IMAGE_FAULTS = (ImageError, ValueError, MemoryError)
"""What fails one image and not the run. A ValueError is levels that make no sense for it."""


def may_pass(error: BaseException) -> bool:
    """Whether an image's failure is no verdict on the image, and so must not be recorded as one."""
    return isinstance(error, UnavailableError | StorageError | MemoryError)
