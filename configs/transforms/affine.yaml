affine:
  _target_: monai.transforms.RandAffine
  prob: 0.5
  rotate_range: [0.05, 0.05, 0.05]  # radians
  scale_range: [0.03, 0.03, 0.03]
  padding_mode: zeros
