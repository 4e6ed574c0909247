"""Group analyses of a model's held-out predictions, its inputs and its saliency maps."""

from hippoage.group.analyses import GroupAnalyses, analyse_group
from hippoage.group.files import write_group

__all__ = ["GroupAnalyses", "analyse_group", "write_group"]
