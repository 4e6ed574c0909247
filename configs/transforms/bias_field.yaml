bias_field:
  _target_: monai.transforms.RandBiasField
  prob: 0.5
  coeff_range: [-0.05, 0.05]
