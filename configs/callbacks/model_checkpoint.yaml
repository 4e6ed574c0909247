model_checkpoint:  # each fold's best Lightning checkpoint, under logs/
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: val/mae
