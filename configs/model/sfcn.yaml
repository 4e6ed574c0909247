name: sfcn  # the simple fully convolutional network of Peng et al.
widths: null  # null is [32,64,128,256,256,64]
dropout: 0.5  # before the output
