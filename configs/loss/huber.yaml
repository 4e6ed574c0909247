_target_: torch.nn.HuberLoss
delta: 5.0  # squared for errors below this, in the target's units, and absolute above
