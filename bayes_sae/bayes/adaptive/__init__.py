"""What the adaptive model learns before its graph is sampled, and what it corrects afterwards."""
