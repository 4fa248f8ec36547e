"""Event counts from CDISC ADaM data."""
