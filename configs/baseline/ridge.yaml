inner_folds: 5  # folds of whole families, inside the training part, that choose the penalty
penalty: null  # a fixed penalty, in units of a centred scan's mean squared length; null chooses one
