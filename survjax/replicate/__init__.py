"""Many runs of one statistic: the batch runner, the bootstrap and simulation."""
