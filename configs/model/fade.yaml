_target_: hippoage.baselines.FadeAge  # FADE and SAME scores, against the youngest training people
young_share: 0.25  # the share of the training people who make the reference
min_young: 20  # the fewest people in the reference
alpha: 0.05  # the family-wise error rate of the reference's voxel sets
extent: 10  # the smallest cluster in those sets, in voxels
