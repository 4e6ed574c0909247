# Check on a small simulated cohort that this machine computes what it should. It takes about a minute.
#
#   hippoage doctor
accelerator: auto  # the device to check: cpu or gpu; auto takes a GPU if there is one
ranks: true  # also train in two processes: on two GPUs if there are two, else on the CPU
