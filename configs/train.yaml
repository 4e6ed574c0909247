# Pretrain and cross-validate a brain-age network.
#
#   hippoage train data.table=ageing/participants.tsv pretrain.table=young/participants.tsv output=runs/whole
#
# After an interruption, the same command goes on from the last epoch.
defaults:
  - output
  - data: table
  - training
  - logger: csv
  - launcher: none
  - _self_

fold: null  # train only this fold (from 0), as one of several jobs that share the output folder
