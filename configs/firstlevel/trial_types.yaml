# Models for any BIDS events: models=trial_types. `hippoage glm` uses the default when given no model.
default: by_trial_type

models:
  by_trial_type:
    regressors:
      "{trial_type}": {}
  all_trials:
    regressors:
      trial: {}
  no_task:
    regressors: {}

comparisons:
  trial_types: {title: One response for each trial type or one for all, between: [by_trial_type, all_trials]}
  task: {title: A response to the task or none, between: [by_trial_type, all_trials, no_task]}
