# The anterior part of each hippocampus.
defaults: [hippocampus, _self_]

part: anterior
