name: sgd
lr: 0.01  # the peak learning rate
weight_decay: 0.001  # added to the gradient
momentum: 0.9
schedule: one_cycle  # or constant
