# @package _global_
# One batch of training and one of validation in each fold.
trainer:
  fast_dev_run: true
