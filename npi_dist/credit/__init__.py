"""Rating scales, default curves and loans."""
