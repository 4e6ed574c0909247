# @package _global_
# For structural images: the light network, fitted on everybody in the training part, for longer.
defaults:
  - override /model: light
trainer:
  max_epochs: 32
validation: 0
