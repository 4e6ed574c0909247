"""A saliency method of one's own. With this folder on PYTHONPATH:

    hippoage evaluate run=RUN 'saliency.methods=[{_target_:saliency.SmoothGradient,samples:8}]'

Its maps go to saliency/smooth_gradient/, and are checked and tested like any other method's.
"""

import torch


class SmoothGradient:
    """Each voxel's departure from the training mean, times the mean gradient of noisy copies of the scan."""

    # The maps are signed and in years, so a cohort's are summed up as an age share. Otherwise it is their mean.
    signed = True

    def __init__(self, samples: int = 4, noise: float = 0.1) -> None:
        self.samples, self.noise = samples, noise

    def __call__(self, model: torch.nn.Module, inputs: torch.Tensor) -> torch.Tensor:
        """`model` turns `inputs`, (batch, channels, x, y, z), into years. Maps may keep the channels or not."""
        departure = inputs - inputs.new_tensor(model.preparation.mean)
        gradient = torch.zeros_like(inputs)
        for _ in range(self.samples):
            noisy = (inputs + self.noise * departure * torch.randn_like(inputs)).requires_grad_()
            gradient += torch.autograd.grad(model(noisy).sum(), noisy)[0] / self.samples
        return gradient * departure
