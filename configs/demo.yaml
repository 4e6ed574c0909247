# The whole path on simulated people: BOLD runs, connectivity, pretraining, fine-tuning, saliency, report.
#
#   hippoage demo output=demo
defaults: [output, _self_]

n: 200  # people in the ageing cohort; the young one has half as many
voxel_mm: 6.0  # finer is slower
folds: 5
epochs: 12  # for each stage
seed: 0
