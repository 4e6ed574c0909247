name: adamw  # or adam, sgd; torch's further arguments can be added, as in +optimizer.betas=[0.9,0.99]
lr: 0.001  # the peak learning rate
weight_decay: 0.01  # decoupled for adamw
schedule: one_cycle  # or constant; scheduler= gives others
