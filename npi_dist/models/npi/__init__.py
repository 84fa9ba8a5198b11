"""Aircraft non-payment insurance, after Scope Ratings' methodology of 2023."""
