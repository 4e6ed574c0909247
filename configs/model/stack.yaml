name: stack  # a weighted mean of several models; the validation people set the weights
parts:  # each takes the keys of model, as in model.parts.network.dropout=0.1; at most one is a network
  network:
    name: cnn
  ridge:
    _target_: hippoage.baselines.Ridge
