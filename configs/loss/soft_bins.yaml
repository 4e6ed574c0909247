_target_: hippoage.models.SoftBins  # soft age bins, as in SFCN
bins: 40  # over the training range and a margin
sigma: 1.0  # the SD of the soft label, in bins
