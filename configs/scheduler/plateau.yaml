_target_: torch.optim.lr_scheduler.ReduceLROnPlateau  # watches val/mae
factor: 0.3
patience: 3  # epochs
