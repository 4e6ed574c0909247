young_share: 0.25  # the youngest share of the training people, in whom the patterns are derived (10 at least)
max_young: 300  # the most people to derive them in, which keeps the cost linear in the cohort's size
