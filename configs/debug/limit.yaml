# @package _global_
# Two epochs of two batches.
trainer:
  max_epochs: 2
  limit_train_batches: 2
