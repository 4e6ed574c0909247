_target_: hippoage.baselines.TextureRidge  # ridge regression on local histograms and random filters, for structural images
filters: 32  # random filters of 3x3x3 voxels
cell_mm: 9.0  # the spacing of the cells in which histograms and responses are averaged
