# FADE and SAME: how far each person's task contrast lies from that of young adults.
#
#   hippoage fade data.table=contrasts.tsv output=fade
#   hippoage fade data.table=patients.tsv reference.folder=fade/reference output=patients
#
# A row has `image` (the contrast) and `t_map`, NaN outside the person's mask, and may name its `contrast`.
defaults: [output, {data: table}, _self_]

reference:  # with neither key, each half of the cohort is scored against the young of the other half
  table: null  # another cohort, all of which makes the reference; it needs no t_map and no age
  folder: null  # the reference that an earlier run saved
contrasts: null  # the contrasts to score, such as [novelty,memory]; null takes them all
alpha: 0.05  # the family-wise error rate of the reference's voxel sets
extent: 10  # the smallest cluster in those sets, in voxels
young_below: 50  # people under this age are young
older_from: 60  # people of this age or more are older; those between are scored, but not compared
replication: replication  # the value of a `cohort` column that marks a second cohort, with its own references
responses: null  # ratings for A': counts old_1..new_5, or a row a trial with status and rating
covariates: null  # columns to correlate with the scores and to compare between groups; null takes all
scores: null  # a table of scores computed earlier: run only the statistics, and read no images
seed: 0  # draws the two halves, unless the table has a cv_group column
