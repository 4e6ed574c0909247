"""Classical methods, as their authors published them and as age baselines for the network."""

from hippoage.baselines.estimator import Baseline, Estimate, Sample

__all__ = ["Baseline", "Estimate", "Sample"]
