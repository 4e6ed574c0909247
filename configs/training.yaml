defaults:
  - model: cnn
  - trainer: default
  - optimizer: adamw
  - scheduler: null
  - loss: null
  - callbacks: null
  - transforms: null
  - pretrain: default
  - controls: default
  - _self_
  - experiment: null
  - debug: null

target: null  # the column to predict, of numbers or labels; null is age
target_kind: auto  # or number, label; auto takes text, and numbers with two values, for labels
folds: 5  # cross-validation folds; a person's scans and their family stay in one
split_by: family  # family: stratified by the target; site: whole sites are held out
seed: 0  # for the weights, the batches and, unless split_seed is given, the folds
split_seed: null  # for the folds alone; fix it and vary seed to repeat a training on the same folds
early_stopping: inner  # inner: people inside the training part choose the epoch; held_out: the reported fold does (optimistic)
validation: 0.1  # share of the training part that chooses the epoch and weighs a stack; 0 fits them too, keeps the last epoch, and weighs equally
calibration: null  # null takes the 90% interval and the bias line from the other folds' held-out errors; a share, such as 0.1, is set aside for them instead
scale_scans: auto  # scale each scan by its own brightness: true, false, or auto for channels in arbitrary units, such as a T1
smooth_mm: 0.0  # Gaussian smoothing of every scan, as a full width at half maximum
harmonise: none  # none, or combat: remove site effects, as fitted on each training part
standardise: true  # scale the target and each channel for a network, by the training part
crop: true  # crop a network's input to the training part's brain
fast: true  # fused layers, channels-last and 16-bit training where the hardware has it; false is plain PyTorch
structural: auto  # true, false, or auto for images with no negative values: cnn and light then shift them by a voxel, ask each part of the brain for the target, and get a second output from their first block
ensemble: 1  # networks to train in each fold and average; the mean of several has no saliency maps
augment:  # all off
  shift_voxels: 0  # the largest random shift along each axis
  intensity: 0.0  # scale each scan by up to this share
  noise: 0.0  # the largest SD of added noise, in units of the scaled input
  rotate_deg: 0.0  # the largest rotation about each axis; slow on CPU
  flip: false  # mirror left and right, and swap the channels of those names
