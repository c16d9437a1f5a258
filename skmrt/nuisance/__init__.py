"""The models that an effect depends on: probabilities, density ratios and outcomes."""
