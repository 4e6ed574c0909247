name: cnn  # the published five-block network
widths: null  # output channels of the blocks; null is [16,16,32,32,64]
dropout: 0.2  # before the output
ceil_mode: true  # pooling rounds up, so no edge of the brain is dropped; the paper rounds down
symmetric: false  # pad to a multiple of 32, so that pooling treats both sides of the brain alike; up to twice as slow
centred_pooling: false  # pool an odd size alike on both sides of the brain; false starts from the left, as published
mirrored_kernels: false  # kernels come in left-right mirror pairs, so that chance cannot make the network lean to one side
