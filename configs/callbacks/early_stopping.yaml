early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val/mae
  patience: 5
