_target_: hippoage.baselines.GaussianProcess  # Gaussian process regression on principal components, after brainageR
variance: 0.8  # the share of the variance that the principal components keep
fwhm_mm: 4.0  # Gaussian smoothing
