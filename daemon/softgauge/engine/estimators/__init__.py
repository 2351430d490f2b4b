"""The estimators of a plant file: their tags, their fleets, and their records."""
