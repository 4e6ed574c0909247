# The subsequent-memory models of the FADE study: models=fade.
# Soch, Richter et al. (2021), NeuroImage 230:117820.
#
# Events need trial_type (novel or master), scene (indoor or outdoor) and rating (the picture's later
# recognition rating, 1 to 5). The GLM_1e models also need each person's recognition counts.
default: GLM_1t-a

definitions:
  - &novel {where: {trial_type: novel}}
  - &master {where: {trial_type: master}}
  - &all_trials
    trial: {}
  - &by_scene
    indoor: {where: {scene: indoor}}
    outdoor: {where: {scene: outdoor}}
  - &by_novelty
    novel: *novel
    master: *master
  - &by_novelty_and_scene
    novel_indoor: {where: {trial_type: novel, scene: indoor}}
    novel_outdoor: {where: {trial_type: novel, scene: outdoor}}
    master_indoor: {where: {trial_type: master, scene: indoor}}
    master_outdoor: {where: {trial_type: master, scene: outdoor}}
  - &novelty
    novelty: novel - master
  - &novelty_over_scenes
    novelty: (novel_indoor + novel_outdoor - master_indoor - master_outdoor) / 2
  - &parametric_contrasts
    novelty: novel - master
    memory: memory
  - &two_category_contrasts
    novelty: (forgotten + remembered) / 2 - master
    memory: remembered - forgotten

models:
  # No memory effect: point events (PE) or the pictures' true duration (TD).
  GLM_PE_00x1: {duration: 0, regressors: *all_trials}
  GLM_PE_00x2: {duration: 0, regressors: *by_scene}
  GLM_PE_0x1: {duration: 0, regressors: *by_novelty, contrasts: *novelty}
  GLM_PE_0x2: {duration: 0, regressors: *by_novelty_and_scene, contrasts: *novelty_over_scenes}
  GLM_TD_00x1: {duration: 2.5, regressors: *all_trials}
  GLM_TD_00x2: {duration: 2.5, regressors: *by_scene}
  GLM_TD_0x1: {duration: 2.5, regressors: *by_novelty, contrasts: *novelty}
  GLM_TD_0x2: {duration: 2.5, regressors: *by_novelty_and_scene, contrasts: *novelty_over_scenes}

  # Memory as a modulator taken from the person's own answers.
  GLM_1e-ip:
    duration: 2.5
    regressors:
      novel:
        <<: *novel
        modulators: {memory: {column: rating, scale: [1, 5], transform: rating_given_old}}
      master: *master
    contrasts: *parametric_contrasts
  GLM_1e-cp:
    duration: 2.5
    regressors:
      novel:
        <<: *novel
        modulators: {memory: {column: rating, scale: [1, 5], transform: old_given_rating}}
      master: *master
    contrasts: *parametric_contrasts
  GLM_1e-lr:
    duration: 2.5
    regressors:
      novel:
        <<: *novel
        modulators: {memory: {column: rating, scale: [1, 5], transform: logistic}}
      master: *master
    contrasts: *parametric_contrasts

  # Memory as a modulator that is the same for everyone.
  GLM_1t-l:
    duration: 2.5
    regressors:
      novel:
        <<: *novel
        modulators: {memory: {column: rating, scale: [1, 5], transform: linear}}
      master: *master
    contrasts: *parametric_contrasts
  GLM_1t-a:
    duration: 2.5
    regressors:
      novel:
        <<: *novel
        modulators: {memory: {column: rating, scale: [1, 5], transform: arcsine}}
      master: *master
    contrasts: *parametric_contrasts
  GLM_1t-s:
    duration: 2.5
    regressors:
      novel:
        <<: *novel
        modulators: {memory: {column: rating, scale: [1, 5], transform: sine}}
      master: *master
    contrasts: *parametric_contrasts

  # Memory as categories. Undecided trials count as forgotten (nf), remembered (nr) or either (ns).
  GLM_2-nf:
    duration: 2.5
    regressors:
      forgotten: {where: {trial_type: novel, rating: [1, 2, 3]}}
      remembered: {where: {trial_type: novel, rating: [4, 5]}}
      master: *master
    contrasts: *two_category_contrasts
  GLM_2-nr:
    duration: 2.5
    regressors:
      forgotten: {where: {trial_type: novel, rating: [1, 2]}}
      remembered: {where: {trial_type: novel, rating: [3, 4, 5]}}
      master: *master
    contrasts: *two_category_contrasts
  GLM_2-ns:
    duration: 2.5
    regressors:
      forgotten: {where: {trial_type: novel, rating: [1, 2]}}
      remembered: {where: {trial_type: novel, rating: [4, 5]}}
      master: *master
    at_random: {where: {trial_type: novel, rating: 3}, among: [forgotten, remembered]}
    contrasts: *two_category_contrasts
  GLM_3:
    duration: 2.5
    regressors:
      forgotten: {where: {trial_type: novel, rating: [1, 2]}}
      undecided: {where: {trial_type: novel, rating: 3}}
      remembered: {where: {trial_type: novel, rating: [4, 5]}}
      master: *master
    contrasts:
      novelty: (forgotten + undecided + remembered) / 3 - master
      memory: remembered - forgotten
  GLM_5:
    duration: 2.5
    regressors:
      rated_1: {where: {trial_type: novel, rating: 1}}
      rated_2: {where: {trial_type: novel, rating: 2}}
      rated_3: {where: {trial_type: novel, rating: 3}}
      rated_4: {where: {trial_type: novel, rating: 4}}
      rated_5: {where: {trial_type: novel, rating: 5}}
      master: *master
    contrasts:
      novelty: (rated_1 + rated_2 + rated_3 + rated_4 + rated_5) / 5 - master
      memory: (rated_4 + rated_5 - rated_1 - rated_2) / 2

families:
  PE: [GLM_PE_00x1, GLM_PE_00x2, GLM_PE_0x1, GLM_PE_0x2]
  TD: [GLM_TD_00x1, GLM_TD_00x2, GLM_TD_0x1, GLM_TD_0x2]
  "00": [GLM_PE_00x1, GLM_PE_00x2, GLM_TD_00x1, GLM_TD_00x2]
  "0": [GLM_PE_0x1, GLM_PE_0x2, GLM_TD_0x1, GLM_TD_0x2]
  x1: [GLM_PE_00x1, GLM_PE_0x1, GLM_TD_00x1, GLM_TD_0x1]
  x2: [GLM_PE_00x2, GLM_PE_0x2, GLM_TD_00x2, GLM_TD_0x2]
  1e: [GLM_1e-ip, GLM_1e-cp, GLM_1e-lr]
  1t: [GLM_1t-l, GLM_1t-a, GLM_1t-s]
  "1": [1e, 1t]
  "2": [GLM_2-nf, GLM_2-nr, GLM_2-ns]
  "3": [GLM_3]
  "5": [GLM_5]
  memory: ["1", "2"]  # so a parametric model weighs 1/12, and a two-category model 1/6

comparisons:
  "1": {title: Point events or true durations, between: [PE, TD]}
  "2": {title: Novel and master trials together or apart, between: ["00", "0"]}
  "3": {title: Indoor and outdoor scenes together or apart, between: [x1, x2]}
  4a: {title: No memory effect or a memory model, between: [GLM_TD_0x1, memory]}
  4b:
    title: Evidence against the number of memory regressors
    between: ["1", "2", "3", "5"]
    against: GLM_TD_0x1
    above: ["1", "2"]
    covariates: [sex]
  "5": {title: Parametric or two-category memory models, between: ["1", "2"]}
  "6": {title: Empirical or theoretical modulators, between: [1e, 1t]}
  "7": {title: Where undecided trials belong, between: [GLM_2-nf, GLM_2-nr, GLM_2-ns]}
  "8": {title: The theoretical modulators, between: [GLM_1t-l, GLM_1t-a, GLM_1t-s]}
  "9": {title: The empirical modulators, between: [GLM_1e-ip, GLM_1e-cp, GLM_1e-lr]}
  "10": {title: The best theoretical or the best empirical modulator, between: [GLM_1t-a, GLM_1e-ip]}
