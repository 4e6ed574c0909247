# Explain a trained run: checked saliency maps, group statistics and a report.
#
#   hippoage evaluate run=runs/whole atlas=atlas.nii.gz covariates=[education,memory]
#
# Without data.table it evaluates the run's own people, each by the model that held them out.
# With it, new scans get the mean of the folds' models, adapted to their controls if controls.* names any.
defaults:
  - output
  - data: table
  - controls: default
  - saliency: default
  - _self_

run: null  # the output folder of `train`
output: null  # the folder to write; null is RUN/evaluation
same_study: false  # ids and families in data.table mean the same as in training, so they get the held-out model
atlas: null  # a label image in the images' space: it names peaks and is outlined, and its regions get shares and fits
atlas_names: null  # its list of names; null looks beside the image
regions: null  # unions of its regions to fit in place of them all: '{precuneus:[L_PCV,R_PCV],hippocampus:[120,1120]}'
covariates: null  # columns to test the gap against, in the controls and in each group of patients; null takes every one that can be tested
adjust_for: []  # columns to adjust those tests and the sex test of saliency for, such as [sex,mean_fd]; age, site and fold always are
categorical: []  # columns whose numbers are categories; text, sex, site, scanner, fold and the ids always are
tests: safe  # safe allows for skew, unequal variances, sites and folds; published (or experiment=paper) gives the textbook tests, which find too much
seed: 0  # for the saliency checks and gradient_shap
export:
  fsl: false  # write each method's maps as one 4D image, with a design for FSL's randomise and PALM
  surfaces: null  # a folder with the fs_LR 32k midthickness surfaces: write the group maps as GIFTI and CIFTI
trainer:
  accelerator: auto  # or cpu, gpu
  devices: 1  # processes that share the saliency maps on each node, one a GPU
  num_nodes: 1  # nodes, under torchrun or SLURM
