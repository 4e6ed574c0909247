name: none  # run here and now
