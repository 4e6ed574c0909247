max_epochs: 20  # for each fold
patience: null  # stop after so many epochs without a better validation error; null runs the whole schedule
batch_size: 8  # scans a step, over all devices together; raised to two a device if it is less
stratify_batches: true  # every batch spans the whole age range
refresh_norms: true  # recompute batch-norm statistics on training scans before the model is scored
precision: auto  # or 32-true, bf16-mixed, 16-mixed; predictions are always made in float32
accelerator: auto  # or cpu, gpu
devices: 1  # processes on each node, one a GPU
num_nodes: 1  # nodes, under torchrun or SLURM
workers: null  # loader processes for each device; null is 4 on a GPU and 0 on the CPU
