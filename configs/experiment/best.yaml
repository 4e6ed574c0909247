# @package _global_
# For structural images, what did best in short trials: a light network on everybody, with mirrored
# scans and a longer schedule, averaged with ridge. Mirroring is wrong for a signal that differs between the sides.
defaults:
  - override /model: stack
model:
  parts:
    network:
      name: light
trainer:
  max_epochs: 30
augment:
  flip: true
validation: 0
