_target_: hippoage.models.optimizer.constant
