name: vgg  # VGG13 in 3D, with batch norm
widths: null  # null is [64,128,256,512,512]
dropout: 0.2  # before the output
