"""What Stable-Baselines3 needs: our networks as its policies, its vector environment, its files."""
