# Show how a cohort table is understood, and find what is wrong with it and its images.
#
#   hippoage check data.table=participants.tsv
#
# Writes cohort.tsv (the table as understood) and excluded.tsv (the rows left out, with reasons).
defaults:
  - output
  - data: table
  - _self_

images: true  # read and check every image; false checks the table only
ages: true  # exclude rows without a usable age; false keeps them, as predict and stats do
