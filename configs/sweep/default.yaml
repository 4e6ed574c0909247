space:  # keys of `train`, each with {low, high, log} or {choices}
  optimizer.lr: {low: 1.0e-4, high: 1.0e-2, log: true}
  optimizer.weight_decay: {low: 1.0e-4, high: 0.3, log: true}
  model.dropout: {low: 0.0, high: 0.6}
  trainer.batch_size: {choices: [8, 16]}
  augment.shift_voxels: {low: 0, high: 2}
sampler: tpe  # or random
pruner: median  # stop a trial that is behind the median after a third of its epochs; or none
folds: 1  # how many folds' inner validation errors a trial averages
locked_test: 0.0  # share of the families that the search never reads, kept for an unbiased error
