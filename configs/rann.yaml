# Derive one activation network for each cognitive domain in the young, and test it in everyone else.
#
#   hippoage rann data.table=maps.tsv domains=domains.tsv output=networks
defaults: [output, {data: table}, _self_]

arrays: null  # a .npz or .npy of (people, tasks, features) or (maps, features), in place of images
domains: null  # a table of task and domain; null uses the domain column, or makes each task a domain
chance: null  # drop maps whose proportion correct is no higher; a chance column overrides it
timed_domains: [SPEED]  # domains whose performance is a reaction time
min_timed_accuracy: 0.75  # drop maps of timed domains whose accuracy is lower
zeros: auto  # an exact zero is missing (beyond the field of view) or one of the values; auto judges by the maps
split: auto  # who derives: age, random (half the families), column (the sample column); auto is age if possible
max_age: 30  # the oldest age in the derivation sample
folds: null  # also cross-validate the accuracy over everyone, in this many folds
k: null  # the number of principal components; null chooses by AIC
max_k: 200  # the most that AIC may choose; never more than a third of the derivation maps
bootstraps: 500  # resamples behind the Z maps
resample: maps  # maps (as published), or people, which draws whole people and families
z_threshold: 3.0  # robust voxels have a larger |Z|
cluster_voxels: 50  # clusters must have more voxels than this
atlas: null  # a label image that names the peaks
atlas_names: null  # its list of names; null looks beside the image
covariates: null  # columns to correlate with the scores; null takes every numeric column that describes people
volume: null  # the grey-matter volume column, a second outcome for age moderation; null looks for gm_volume
last_decade: 70  # anyone older joins this decade
draws: 10000  # resamples for the tests of decline by decade and of task similarity
decade_draws: 1000  # shuffles of people among decades; 0 skips that analysis
seed: 0  # for the random split, bootstraps and permutations
