"""The page of `hippoage evaluate`."""

from hippoage.report.evaluation.content import Evaluation
from hippoage.report.evaluation.writer import write_evaluation

__all__ = ["Evaluation", "write_evaluation"]
