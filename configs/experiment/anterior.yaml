# @package _global_
# The anterior hippocampus, on the maps of `connectivity seeds=anterior` in fc/anterior/.
# The folds are fixed, so that `compare runs=[...]` can pair the arms and their repeats.
data:
  table: fc/anterior/ageing/participants.tsv
pretrain:
  table: fc/anterior/young/participants.tsv
split_seed: 0
