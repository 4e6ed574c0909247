name: resnet12  # MONAI's ResNet with 12 layers
widths: null  # null is [64,128,256,512]
dropout: 0.2  # before the output
