_target_: hippoage.baselines.SignatureAge  # the means of regions that rise or fall with the target
permutations: 499  # shuffles for the test of cluster size, in each fold
first_level: 3.0  # the lowest level of |t|
step: 1.0  # the width of a level
