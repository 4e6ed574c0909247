# @package _global_
# For structural images: the mean of light networks and of ridge on texture, fitted on everybody in the training part.
# It has no saliency maps.
defaults:
  - override /model: null
model:
  name: stack
  parts:
    network:
      name: light
    texture:
      _target_: hippoage.baselines.TextureRidge
      filters: 96
ensemble: 3
validation: 0
