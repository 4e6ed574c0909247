table: null  # a cohort to train on first; every data.* key has its pretrain.* twin
where: null  # use only its rows that meet a condition, as data.where does
resample: false  # true brings its maps onto the grid of data.table's, as data.resample also does
run: null  # or an earlier run to begin from: its pretrained model, else that of its first fold
same_study: false  # the two tables share their ids, so a person or family in both is refused
max_epochs: null  # null is trainer.max_epochs
validation: 0.2  # share of the families that chooses the epoch
