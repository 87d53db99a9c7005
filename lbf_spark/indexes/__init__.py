"""Indexes: their files and model, the job that writes them, and their card."""
