smooth:
  _target_: monai.transforms.RandGaussianSmooth
  prob: 0.3
