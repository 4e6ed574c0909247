name: resnet18  # MONAI's ResNet with 18 layers
widths: null  # null is [64,128,256,512]
dropout: 0.2  # before the output
