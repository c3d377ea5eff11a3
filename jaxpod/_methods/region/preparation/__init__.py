"""Before the rounds: the nominal run, the snapshots, the modes and the reduced problem."""
