name: wandb  # also track with Weights & Biases, in the output's wandb/ folder
mode: offline  # needs no account; upload later with `wandb sync`, or give online
project: hippoage
entity: null  # a team; null is your own account
group: null  # what the folds' runs are grouped under; null is the output folder's name
model: true  # log the model as an artifact; it holds no id and no participant's image
participants: false  # also log predictions.tsv, with its ids
