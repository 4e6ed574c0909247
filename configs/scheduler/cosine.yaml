_target_: hippoage.models.optimizer.one_cycle  # a cosine fall from the first step
warm_up: 0.0
