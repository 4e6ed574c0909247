# Predict the age of new scans with a trained run. Ages are optional.
#
#   hippoage predict run=runs/whole data.table=new/participants.tsv output=predictions
#
# New scans get the mean of the folds' models; a training scan gets only the model that held it out.
# With controls.column and controls.value, the model is adapted to the new cohort's controls.
defaults:
  - output
  - data: table
  - controls: default
  - _self_

run: null  # the output folder of `train`, or its model/ folder
same_study: false  # ids and families mean the same as in training, so their new scans also get the held-out model
accelerator: auto  # or cpu, gpu
