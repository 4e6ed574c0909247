# Fit first-level models to task runs, giving contrast and t maps.
#
#   hippoage glm data.table=runs.tsv contrasts.faces="face - house" output=glm
#   hippoage glm data.table=runs.tsv model=GLM_1t-a output=glm
#
# The table has one row a run: participant_id, bold, events, motion (or confounds), and optionally tr and mask.
# The exit code is 1 if some people's images could not be fitted; excluded.tsv says why.
defaults: [output, {data: table}, _self_]

model: null  # a YAML file, a shipped model such as GLM_1t-a, or a name in models; null is one regressor a trial_type
models: null  # a YAML file of several models, or a shipped one (fade, trial_types)
contrasts: null  # contrasts.NAME="a - b", or a list [a-b,c]; null takes the model's own, else every regressor
not_estimable: error  # or skip: leave a run out of a contrast that it cannot estimate, and say so
betas: false  # also write every coefficient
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
