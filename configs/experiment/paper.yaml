# @package _global_
# The settings of Sun et al. Early stopping watches the reported fold, so the error is optimistic.
# The paper does not state its dropout rate.
model:
  ceil_mode: ${for_cnn:false}
trainer:
  max_epochs: 200
  patience: 15
  batch_size: 16
  stratify_batches: false
  refresh_norms: false
  precision: 32-true
pretrain:
  max_epochs: 50
  validation: 0.2
  fit_output: false
  shrink: 1.0
  keep: 0.0
optimizer:
  name: adam
  lr: 2.0e-5
  weight_decay: 0.0
  schedule: constant
augment:
  shift_voxels: 0
  intensity: 0.0
  noise: 0.0
  rotate_deg: 0.0
  flip: false
folds: 5
early_stopping: held_out
scale_scans: false
structural: false
standardise: false
crop: false
