# @package _global_
# An experiment of one's own. With examples/ on PYTHONPATH:
#
#   hippoage train --config-dir examples/configs experiment=mine data.table=participants.tsv
defaults:
  - override /model: custom
  - override /optimizer: sgd
  - override /scheduler: cosine
  - override /loss: huber

model:
  _target_: network.Shallow
  width: 4
optimizer:
  lr: 0.01
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
callbacks:
  norm:
    _target_: callback.GradientNorm
split_seed: ${seed}
