swa:  # stochastic weight averaging
  _target_: pytorch_lightning.callbacks.StochasticWeightAveraging
  swa_lrs: 0.0005
  swa_epoch_start: 0.7  # as a share of the epochs
  annealing_epochs: 2
