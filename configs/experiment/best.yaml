# @package _global_
# The lowest error that we found for structural images: a light network on everybody, with mirrored and shifted
# scans and a longer schedule, averaged with ridge. Mirroring is wrong for a signal that differs between the sides.
defaults:
  - override /model: stack
model:
  parts:
    network:
      name: light
trainer:
  max_epochs: 40
optimizer:
  lr: 0.003
augment:
  shift_voxels: 1
  flip: true
validation: 0
