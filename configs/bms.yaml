# Choose among first-level models by cross-validated Bayesian model selection.
#
#   hippoage bms data.table=runs.tsv split_age=50 output=bms
#   hippoage bms data.table=runs.tsv models=my_task.yaml output=bms
#
# The table is that of `hippoage glm`. Running the command again skips the people who are finished.
# The exit code is 1 if some people's images could not be read; excluded.tsv says why.
defaults: [output, {data: table}, _self_]

models: null  # a YAML file, fade (the 19 memory models) or trial_types; null is fade if novel trials have a rating
comparisons: null  # which of the file's comparisons to make, such as [5,8]; null makes all
between: null  # a comparison of your own: a list of models or families, or all for every model
group: null  # a column; each of its values is analysed by itself
split_age: null  # instead of group: analyse those under this age (young) and the rest (older) apart
strict: false  # one run: true keeps the discarded volumes out of the evidence; false is as in MACS
discard: null  # one run: volumes left out between its halves; null is 10 plus the run's length modulo 10
centre_runs: true  # several runs: filter out each run's mean; false, as in MACS, leaves it to one shared constant
shared_noise: null  # true: one serial correlation for all models; false, as in MACS: each its own; null: false for fade only
extent: 10  # the smallest cluster of a selected-model map; 1 gives the plain winner
alpha: 0.05  # the family-wise error rate of tests on log Bayes factors
person_maps: true  # write each person's evidences, family evidences and log Bayes factors as images
tr: null  # seconds, for runs with no tr cell; null takes the BIDS sidecar, else the header
confounds: []  # columns of the confounds file to add to the motion parameters, such as [csf,a_comp_cor_0*]
high_pass_s: 128  # the cut-off of the high-pass filter; null filters nothing
serial_correlation: true  # SPM's AR(1) noise model; false takes the noise as white
scale: true  # scale each run to a global mean of 100
mask_threshold: 0.8  # keep voxels above this share of the global signal in every volume; null keeps all
reference_bin: null  # 1 to 16: when in a volume the regressors are sampled; null is the sidecar's StartTime, else 8, the middle
drop_non_steady: true  # leave out the first volumes if fMRIPrep flags them, or if they are too bright
seed: 0  # for the trials that a model assigns at random
jobs: null  # people at a time; null is one a core, 8 at most
