ridge:
  inner_folds: 5  # folds inside the training part that choose the penalty: whole families, or sites with split_by=site
  penalty: null  # a fixed penalty, in units of a centred scan's mean squared length; null chooses one
  fwhm_mm: null  # Gaussian smoothing; null weighs 0, 6, 12 and 20 mm by their errors in the inner folds, or is 0 with a fixed penalty
gp:
  variance: 0.8  # the share of the variance that the principal components keep
  fwhm_mm: 4.0  # Gaussian smoothing
texture:
  filters: 32  # random filters of 3x3x3 voxels
  cell_mm: 9.0  # the spacing of the cells in which histograms and responses are averaged
fade:
  young_share: 0.25  # the youngest share of the training people, who make the reference
  min_young: 20  # the fewest people in the reference, if the training part has that many
  alpha: 0.05  # the family-wise error rate of the reference's voxel sets
  extent: 10  # the smallest cluster in those sets, in voxels
rann:
  young_share: 0.25  # the youngest share of the training people, in whom the patterns are derived (10 at least)
  max_young: 300  # the most people to derive them in, which keeps the cost linear in the cohort's size
signature:
  permutations: 499  # shuffles of age for the test of cluster size, in each fold
  first_level: 3.0  # the lowest level of |t|
  step: 1.0  # the width of a level
confounds:
  columns: null  # what to predict age from; null takes site, scanner, sex and motion, such as mean_fd
