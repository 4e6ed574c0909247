_target_: hippoage.baselines.RannAge  # the expression of patterns that are derived in the youngest training people
young_share: 0.25  # the share of the training people to derive them in
max_young: 300  # the most people to derive them in
