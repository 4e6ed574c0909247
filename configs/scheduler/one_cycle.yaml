_target_: hippoage.models.optimizer.one_cycle  # a linear rise, then a cosine fall
warm_up: 0.2  # the share of the steps that rises
