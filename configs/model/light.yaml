name: light  # for laptops: four blocks like those of cnn, the first with a stride of 2
widths: null  # null is [16,16,32,64]
dropout: 0.2  # before the output
