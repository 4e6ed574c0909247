# For `wandb sweep configs/wandb_sweep.yaml`. Put your table in the last line but one.
method: bayes
metric: {name: validation_mae, goal: minimize}  # the inner validation error, never the held-out one
parameters:
  optimizer.lr: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-2}
  model.dropout: {min: 0.0, max: 0.6}
  trainer.batch_size: {values: [8, 16]}
command:
  - hippoage
  - train
  - logger=wandb
  - logger.mode=online
  - output=outputs/wandb-sweep
  - data.table=participants.tsv
  - ${args_no_hyphens}
