# @package _global_
# The whole hippocampus, on the maps of `connectivity seeds=hippocampus` in fc/whole/.
# The folds are fixed, so that `compare runs=[...]` can pair the arms and their repeats.
data:
  table: fc/whole/ageing/participants.tsv
pretrain:
  table: fc/whole/young/participants.tsv
split_seed: 0
