# Test any table of maps voxel by voxel, and region by region, with a correction for the many tests.
#
#   hippoage stats data.table=maps.tsv test=regression variable=age covariates=[sex,site] correction=tfce
defaults: [output, {data: table}, _self_]

test: one_sample  # one_sample, two_sample, paired or regression
variable: null  # the column to test: the group, the condition or the slope; paired without it compares two image columns
contrast: null  # [A,B] tests A minus B; null takes the value that sorts last as A (M minus F, 1 minus 0)
covariates: []  # columns to adjust for, such as [age,sex,site]; rows that lack one are left out
categorical: []  # columns whose numbers are categories; text, sites, ids and covariates of a few whole numbers are anyway
numeric: []  # columns to enter as a slope, though they look like categories
tail: two  # two, greater (positive z only) or less (negative z only)
correction: fdr  # fdr, bonferroni, none, or by permutation max_t, cluster or tfce
alpha: 0.05  # the largest corrected p that is kept
cluster_p: 0.001  # correction=cluster: clusters form where the uncorrected p is at most this
connectivity: 26  # voxels touch by a face (6), also an edge (18), or also a corner (26)
min_cluster_size: 1  # significant clusters of fewer voxels are dropped
n_permutations: 5000  # for max_t, cluster and tfce
method: freedman_lane  # what equal_variance=true shuffles: freedman_lane (the maps' residuals), smith (the variable's) or plain (the variable)
seed: 0  # of the permutations
families: true  # allow for relatives (family_id) and repeated scans; false treats every row as independent
equal_variance: false  # false allows for unequal variances and skew; true is the textbook test, which assumes neither
zeros: auto  # an exact zero is missing (beyond the field of view) or one of the values; auto judges by the maps
min_coverage: 1.0  # the share of maps, from 0.5, that must cover a voxel; it is then tested in those that do
average_channels: false  # test the mean of the channels; false tests each, corrected together, and writes 4D maps
atlas: null  # a label image that names the clusters; its regions are tested too
atlas_names: null  # its list of names; null looks for one beside the image
regions: null  # unions of its regions to test in place of them all: '{precuneus:[L_PCV,R_PCV],hippocampus:[120,1120]}'
report: true  # also write report.html
