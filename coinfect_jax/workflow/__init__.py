"""What a study asks for, in order: the fit, then draws, then sweeps and plans."""
