"""Settings chosen from the observed values: validation gaps, the automatic model, intervals."""
