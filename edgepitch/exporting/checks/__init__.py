"""What a file must pass before it takes its name."""
