# @package _global_
# For structural images: the mean of three light networks, and ridge on texture, fitted on the whole training part.
# It has no saliency maps.
defaults:
  - override /model: light_texture
ensemble: 3
validation: 0
