"""The paper's games, attacks and formulas, run in this process on filters that you built."""
