# Repeat a cross-validation for a learning curve, a permutation test, or the spread over seeds.
#
#   hippoage validate analysis=learning_curve data.table=participants.tsv output=curve
#   hippoage validate analysis=permutation data.table=participants.tsv model=ridge output=shuffled
#   hippoage validate analysis=seeds config=runs/whole/config.yaml output=seeds
#
# The other keys are those of `train`. The same command goes on after an interruption, or adds further repeats.
defaults:
  - output
  - data: table
  - training
  - _self_

analysis: null  # learning_curve, permutation or seeds
repeats: null  # draws at each size, permutations, or seeds; null is 3, 99 and 5
sizes: null  # learning_curve: numbers of people to train on; null halves the training part up to four times
