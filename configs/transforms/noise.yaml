noise:
  _target_: monai.transforms.RandGaussianNoise
  prob: 0.5
  std: 0.1  # in units of the scaled input
