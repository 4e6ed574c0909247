_target_: estimator.ComponentRegression
components: 10
