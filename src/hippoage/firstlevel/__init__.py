"""First-level models with SPM's conventions, their evidence, and Bayesian model selection."""

from hippoage.firstlevel.evidence import cv_log_evidence
from hippoage.firstlevel.selection import Selection, family_evidence, select_models

__all__ = ["Selection", "cv_log_evidence", "family_evidence", "select_models"]
