name: efficientnet  # MONAI's EfficientNet-B0
dropout: 0.2  # before the output
