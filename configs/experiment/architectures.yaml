# @package _global_
# The study's comparison of networks: no pretraining, and the same folds for all.
#   hippoage train --multirun experiment=architectures model=cnn,vgg,resnet12,resnet26,resnet50,efficientnet,sfcn
defaults: [no_pretraining, _self_]
