name: tensorboard  # also write TensorBoard's files: tensorboard --logdir RUN/logs
