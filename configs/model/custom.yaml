name: custom  # your own network or estimator: model._target_=package.module.Class, with its arguments as further keys
target: null  # or a network class that is made as Class(in_channels, shape, **options)
options: {}  # as in model.options.depth=4
layers: null  # the layers to explain, from shallow to deep; null takes its saliency_layers, or finds them
weights: null  # a state dict or safetensors file to start from
