"""The learned half: models, their training, and each region's rate."""
