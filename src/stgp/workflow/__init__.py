"""What all models share: fitting, checkpoints, streaming predictions, criteria and saving."""
