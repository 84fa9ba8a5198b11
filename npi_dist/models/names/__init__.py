"""Portfolios name by name: the copula model, and CreditRisk+ with obligors."""
