"""From cleaned samples to sources: ALCMV, the LCMV solver, the noise model and the other inverse methods."""
