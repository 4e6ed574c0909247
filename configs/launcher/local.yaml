name: local  # submitit's local executor: the jobs are processes on this machine
jobs: null  # train: null is a job a fold, 1 is one job; sweep: workers, 4 if null
wait: true  # stay until the jobs end
timeout_min: 720
