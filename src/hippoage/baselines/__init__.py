"""Classical methods, as their authors published them and as age baselines for the network."""

from hippoage.baselines.comparison import compare_errors
from hippoage.baselines.confounds import Confounds
from hippoage.baselines.crossvalidation import HeldOut, Mean, cross_validate
from hippoage.baselines.estimator import Baseline, Estimate, Estimator
from hippoage.baselines.fade.age import FadeAge
from hippoage.baselines.gaussian_process import GaussianProcess
from hippoage.baselines.rann.age import RannAge
from hippoage.baselines.ridge import Ridge
from hippoage.baselines.signature.age import SignatureAge
from hippoage.baselines.texture import TextureRidge
from hippoage.data.scans import Sample

__all__ = [
    "Baseline",
    "Confounds",
    "Estimate",
    "Estimator",
    "FadeAge",
    "GaussianProcess",
    "HeldOut",
    "Mean",
    "RannAge",
    "Ridge",
    "Sample",
    "SignatureAge",
    "TextureRidge",
    "compare_errors",
    "cross_validate",
]
