"""Rating scales and default curves."""
