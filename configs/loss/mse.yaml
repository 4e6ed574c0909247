_target_: torch.nn.MSELoss  # the mean squared error
