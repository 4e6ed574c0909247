table: null  # a cohort to train on first; every data.* key has its pretrain.* twin
where: null  # use only its rows that meet a condition, as data.where does
resample: false  # true brings its maps onto the grid of data.table's, as data.resample also does
run: null  # or an earlier run to begin from: its pretrained model, else that of its first fold
same_study: false  # the two tables share their ids, so a person or family in both is refused
max_epochs: null  # null is trainer.max_epochs
validation: 0.2  # share of the families that chooses the epoch
lr: null  # the peak learning rate of pretraining; null is optimizer.lr, which fine-tuning always takes
fit_output: true  # before fine-tuning, scale and shift the output to fit the new cohort
shrink: 0.3  # before fine-tuning, multiply kernels by this; batch norm undoes it, so they only learn faster
freeze: 0  # how many of the first convolutions fine-tuning leaves as they are
keep: null  # the share of the pretrained weights in the final ones; null goes by the cohorts' sizes if the network carries over, else 0
compare: false  # also train each fold from scratch, and report whether pretraining helped
