"""Paths that the system will not let us use, which is no fault of the file's content."""

import errno

_DENIED = "permission denied. Check the permissions of it and of the folders above it."
_FAULTS = {
    errno.EACCES: _DENIED,
    errno.EPERM: _DENIED,
    errno.EROFS: "is on a read-only file system. Give a folder that can be written.",
    errno.ENAMETOOLONG: "the name is too long for the file system. Give a shorter one.",
}


def access_fault(error: BaseException) -> str | None:
    """The cause and the remedy, if `error` is such a refusal."""
    return _FAULTS.get(error.errno or 0) if isinstance(error, OSError) else None
