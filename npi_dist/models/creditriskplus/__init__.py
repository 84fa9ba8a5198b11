"""CreditRisk+ for segments of like contracts, with lognormal losses and gains."""
