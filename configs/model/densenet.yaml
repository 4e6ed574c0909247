name: densenet  # MONAI's DenseNet-121
widths: null  # first channels and growth rate; null is [64,32]
dropout: 0.2  # before the output
