columns: null  # what to predict age from; null takes site, scanner, sex and motion, such as mean_fd
