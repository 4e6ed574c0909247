name: custom  # your own network
target: null  # package.module.Class, made as Class(in_channels, shape, **options)
options: {}  # as in model.options.depth=4
