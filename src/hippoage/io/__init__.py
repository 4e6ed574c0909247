"""Tables, images and folder layouts."""

from hippoage.io.grid import Grid
from hippoage.io.images import Volume, read_volume, write_volume
from hippoage.io.mask import Mask

__all__ = ["Grid", "Mask", "Volume", "read_volume", "write_volume"]
