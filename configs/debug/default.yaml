# @package _global_
# One epoch of plain PyTorch on the CPU, which stops at the operation that first gives a NaN.
fast: false
trainer:
  max_epochs: 1
  accelerator: cpu
  workers: 0
  detect_anomaly: true
