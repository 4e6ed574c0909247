name: adam
lr: 0.001  # the peak learning rate
weight_decay: 0.0  # added to the gradient
schedule: one_cycle  # or constant
