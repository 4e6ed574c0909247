# Predict the age of new scans with a trained run. Ages are optional.
#
#   hippoage predict run=runs/whole data.table=new/participants.tsv output=predictions
#
# New scans get the mean of the folds' models; a training scan gets only the model that held it out.
defaults:
  - output
  - data: table
  - _self_

run: null  # the output folder of `train`, or its model/ folder
same_study: false  # ids and families mean the same as in training, so their new scans also get the held-out model
accelerator: auto  # or cpu, gpu
