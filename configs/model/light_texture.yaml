name: stack  # the light network beside ridge on texture, for structural images; the validation people set the weights
parts:
  network:
    name: light
  texture:
    _target_: hippoage.baselines.TextureRidge
    filters: 96
