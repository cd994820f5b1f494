"""Where the tasks run: local workers, GPUs, SLURM jobs or a given scheduler."""
