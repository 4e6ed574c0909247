# Compare the network with classical methods on the same folds, or trained runs with one another.
#
#   hippoage compare data.table=participants.tsv methods=[mean,ridge,fade,rann,signature,cnn] output=comparison
#   hippoage compare data.table=participants.tsv runs=[runs/whole] output=comparison
#   hippoage compare runs=[runs/whole,runs/anterior,runs/posterior] output=seeds
#
# The keys from `folds` on are those of `train`. All methods share the folds; the rest concern the network.
defaults:
  - output
  - data: table
  - baseline: default
  - training
  - _self_

methods: null  # any of median, mean (for labels, chance), confounds, ridge, gp, texture, fade, rann, signature, cnn and stack; null is all but gp, texture and stack
runs: []  # outputs of `train`, each of which stands in for its method; with no data.table and no methods, they are compared with one another
tests: safe  # safe allows for shared training sets and the luck of training; published (or experiment=paper) takes the models as fixed
bootstrap: 2000  # draws of families for the intervals
arms: null  # runs alone: a name for each run, the same for repeated trainings; null tells them by their settings
atlas: null  # runs alone: a label image that names the clusters where saliency differs
atlas_names: null  # its list of names; null looks beside the image
alpha: 0.05  # runs alone: the false discovery rate of those maps
