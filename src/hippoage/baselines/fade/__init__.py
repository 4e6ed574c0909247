"""FADE and SAME: how far a person's contrast map lies from that of young adults.

Soch et al. (2021), Human Brain Mapping, doi:10.1002/hbm.25559.
"""

from hippoage.baselines.fade.people import aprime
from hippoage.baselines.fade.reference import (
    Reference,
    Scores,
    build_reference,
    read_references,
    score,
    write_references,
)

__all__ = ["Reference", "Scores", "aprime", "build_reference", "read_references", "score", "write_references"]
