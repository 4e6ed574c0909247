"""Settings of the whole process. They belong to a command, and are never made on import."""

import ctypes
import gc
import importlib
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def tune_for_training() -> None:
    """Have glibc keep freed blocks, and cuDNN pick its fastest kernels.

    By default glibc hands each large activation back to the system, and the next step faults every page in again.
    """
    import torch

    torch.backends.cudnn.benchmark = True
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def import_quickly(*modules: str) -> None:
    """Import without the garbage collector, which would search the libraries' objects again and again, and at exit."""
    gc.disable()
    try:
        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
