_target_: hippoage.baselines.Ridge  # ridge regression on every voxel
inner_folds: 5  # folds inside the training part that choose the penalty
penalty: null  # a fixed penalty, in units of a centred scan's mean squared length; null chooses one
fwhm_mm: null  # Gaussian smoothing; null weighs 0, 6, 12 and 20 mm by their errors in the inner folds, or is 0 with a fixed penalty
