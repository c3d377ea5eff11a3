"""Learning on reinforcement learning's own terms: from observations, rewards and ends."""
