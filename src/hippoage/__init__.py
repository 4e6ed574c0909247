"""Brain age from seed connectivity or any aligned 3D maps, with saliency that is checked."""

from hippoage.errors import InputError

__all__ = ["InputError", "__version__"]
__version__ = "0.1.0"
