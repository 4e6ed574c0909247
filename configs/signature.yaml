# Find the regions that best explain an outcome, and test how well they transfer to other people.
#
#   hippoage signature data.table=adc.tsv targets=[adni1.tsv,adni2.tsv] outcome=memory output=signature
defaults: [output, {data: table}, _self_]

targets: []  # further cohort tables, read like data.table; each cohort derives a signature and tests the others'
cohort_column: null  # a column that divides a table into cohorts; null uses the one called cohort, if any
halves: true  # with a single cohort, also derive in two halves of it and test each in the other
contrast: null  # the map to use when a person has several rows (contrast or task column); null is the first
outcome: null  # the column to explain; null is memory, or age when there is none
covariates: null  # null takes age, sex and education, where all cohorts have them; [] takes none
categorical: []  # covariates whose numbers are categories; text, sites and covariates of a few whole numbers are anyway
numeric: []  # covariates to enter as a slope, though they look like categories
zeros: auto  # an exact zero is missing (beyond the field of view) or one of the values; auto judges by the maps
analysis: baseline  # baseline (tissue maps), or longitudinal (log-Jacobian maps with an interval_years column)
visits: null  # repeated scores (participant_id, years, the outcome): gives random intercepts, or slopes if longitudinal
jacobian: log  # longitudinal maps hold the log of the determinant, or the determinant itself
min_interval_years: 1.0  # longitudinal: leave out people whose scans are closer
sign: null  # positive, negative or both; null is positive, or both when the outcome is age
first_level: null  # the lowest level of t; null is 3, or 4 when longitudinal
step: 1.0  # the width of a level
permutations: 10000  # for the test of cluster size
shuffle: freedman_lane  # freedman_lane shuffles the outcome's residuals on the covariates; plain, the outcome
connectivity: 26  # neighbours of a voxel: 6, 18 or 26
alpha: 0.05  # the family-wise error rate at each level
atlas: null  # a label image, for comparison models and for naming clusters
atlas_names: null  # its list of names; null looks beside the image
models: null  # atlas regions by number, name or pattern, as models.hippocampus=[17,53]; null: hippocampus and temporal
seed: 0  # for the halves and the permutations
