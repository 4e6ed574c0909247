name: cnn  # the published five-block network
widths: null  # output channels of the blocks; null is [16,16,32,32,64]
dropout: 0.2  # before the output
ceil_mode: true  # pooling rounds up, so no edge of the brain is dropped; the paper rounds down
symmetric: false  # pad to a multiple of 32, so that pooling treats both sides of the brain alike; up to twice as slow
centred_pooling: null  # pool an odd size alike on both sides of the brain; null does so unless ceil_mode=false or symmetric=true
mirrored_kernels: null  # kernels come in left-right mirror pairs, so that chance cannot make the network lean to one side; null as above
layers: null  # the layers to explain, from shallow to deep; null is each block
weights: null  # a state dict or safetensors file to start from
