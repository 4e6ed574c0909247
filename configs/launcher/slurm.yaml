name: slurm  # submit through submitit; each job has trainer.num_nodes nodes with trainer.devices tasks on each
jobs: null  # train: null is a job a fold, 1 is one job; sweep: workers, 4 if null
wait: false  # stay until the jobs end
timeout_min: 720  # a job that runs out of time or is pre-empted is requeued, and goes on from its checkpoint
requeues: 20  # the most timeouts that one job may have
gpus: true  # ask for a GPU a task
cpus_per_task: 5
mem_gb: null  # for each node
partition: null
account: null
options: {}  # further sbatch options, such as launcher.options.qos=long
