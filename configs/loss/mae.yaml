_target_: torch.nn.L1Loss  # the mean absolute error, which is also the default
