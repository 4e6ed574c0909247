# @package _global_
# The posterior hippocampus, on the maps of `connectivity seeds=posterior` in fc/posterior/.
# The folds are fixed, so that `compare runs=[...]` can pair the arms and their repeats.
data:
  table: fc/posterior/ageing/participants.tsv
pretrain:
  table: fc/posterior/young/participants.tsv
split_seed: 0
