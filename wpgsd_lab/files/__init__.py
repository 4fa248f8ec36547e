"""Users' files: designs, tables of observed values and counts, ADaM data and results."""
