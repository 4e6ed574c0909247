# Search for training settings with Optuna, by the inner validation error.
#
#   hippoage sweep data.table=participants.tsv trials=30 sweep.locked_test=0.2 output=runs/search
#   hippoage train config=runs/search/best.yaml output=runs/tuned
#
# Start the same command again, on any machine that sees the folder, to add a worker or to resume.
# sweep=my_space.yaml takes the search from a file.
defaults:
  - output
  - data: table
  - training
  - sweep: default
  - logger: csv
  - launcher: none
  - _self_

trials: 30  # in the whole study, over all workers
