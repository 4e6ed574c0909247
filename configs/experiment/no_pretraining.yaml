# @package _global_
# From random weights, on the folds of the pretrained experiments.
pretrain:
  table: null
  run: null
split_seed: 0
