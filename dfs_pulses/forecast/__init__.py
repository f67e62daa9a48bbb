"""What `plan` says about an experiment: errors, budget, times, baselines and advice."""
