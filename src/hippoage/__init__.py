"""Brain age from seed connectivity or any aligned 3D maps, with saliency that is checked."""

from typing import TYPE_CHECKING

from hippoage.errors import InputError, RunError
from hippoage.shipped import on_demand

if TYPE_CHECKING:
    from hippoage.api import (
        bms,
        cache,
        check,
        compare,
        compute_connectivity,
        demo,
        doctor,
        evaluate,
        fade,
        glm,
        group_statistics,
        predict,
        rann,
        run_command,
        signature,
        simulate_cohort,
        sweep,
        train,
        trust,
        validate,
    )

__all__ = [
    "InputError",
    "RunError",
    "__version__",
    "bms",
    "cache",
    "check",
    "compare",
    "compute_connectivity",
    "demo",
    "doctor",
    "evaluate",
    "fade",
    "glm",
    "group_statistics",
    "predict",
    "rann",
    "run_command",
    "signature",
    "simulate_cohort",
    "sweep",
    "train",
    "trust",
    "validate",
]
__version__ = "0.2.0"
__getattr__ = on_demand(__name__, __all__, "api")
