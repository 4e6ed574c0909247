# Turn resting-state runs into seed connectivity maps, ready for train.
#
#   hippoage connectivity data.table=runs.tsv output=fc
#   hippoage connectivity data.root=derivatives/fmriprep confounds=simple censor_fd=0.5 output=fc
#
# A table has one row a run: participant_id, bold, and optionally segmentation, mask, confounds, tr, session_id.
# The exit code is 1 if some runs failed; qc.tsv says why. Run it again to redo only what failed or changed.
defaults: [output, {data: table}, {seeds: hippocampus}, _self_]

data:
  root: null  # an fMRIPrep, XCP-D or HCP folder to find the runs in; data.table then gives ages and families
  task: null  # fMRIPrep: the task; null takes those with a word that starts with "rest"
  space: null  # fMRIPrep: the space; null takes the MNI space that most runs have
  cohort: null  # fMRIPrep: the cohort- label of a template that has several; null takes the one that most runs have
  res: null  # fMRIPrep: the res- label, or native for none; null takes the one that most runs have
  warp: true  # fMRIPrep: carry a segmentation in T1w space to the run with the folder's transform; false does without it
  variant: null  # HCP: clean (ICA-FIX), tclean (and temporal ICA) or preproc; null is the first that is there
fwhm: 6  # Gaussian smoothing, in mm; 0 for none
band: [0.01, 0.1]  # the band-pass, in Hz; null for an open edge, or for no filter
detrend: true  # remove each voxel's linear trend
tr: null  # seconds, for runs with no tr in the table; null reads the sidecar, else the header
confounds: null  # simple, scrubbing, compcor, ica_aroma, motion, motion12, motion24, or columns: [csf,trans_*]
global_signal: false  # also regress the confounds' global_signal column
motion_format: auto  # the order and units of a motion file, where its header does not tell: fsl, spm, hcp or afni
censor_fd: null  # leave out frames whose framewise displacement is above this, in mm
strict_censoring: true  # keep every censored frame out of the maps; false equals nilearn, which lets some in
drop_frames: 0  # leave out this many frames from the start of each run
drop_non_steady: true  # also leave out the first frames if fMRIPrep flags them, or if they are too bright
denoised: null  # true only smooths the runs, as they are cleaned already; null says so of XCP-D's
fisher_z: false  # average and write Fisher z, not r
min_runs: 1  # leave out a visit with fewer usable runs (the published study asked for 4)
min_minutes: 0  # leave out a visit with fewer usable minutes over all its runs
jobs: 1  # people at a time, each taking up to about 1 GB; -1 for every core
shard: null  # i/n does one share of the people, for a cluster array with one output; i from 0 or from 1
