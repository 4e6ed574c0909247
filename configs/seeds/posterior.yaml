# The posterior part of each hippocampus.
defaults: [hippocampus, _self_]

part: posterior
