"""Solvency II capital for insurance-linked positions and for panels of insurers.

`assess` answers a whole input file. The other functions are its formulas, over arrays. The names in `__all__` are the
public interface; the submodules are internal and may change.
"""

from npi_dist.capital.counterparty import default_scr, pd_of_solvency_ratio, pd_of_step, reinsurance_lgd, single_names
from npi_dist.capital.market import break_even_stress, market_scr
from npi_dist.capital.spread import spread_stress
from npi_dist.capital.steps import credit_quality_step
from npi_dist.solvency.assessment import assess

__all__ = [
    "assess",
    "break_even_stress",
    "credit_quality_step",
    "default_scr",
    "market_scr",
    "pd_of_solvency_ratio",
    "pd_of_step",
    "reinsurance_lgd",
    "single_names",
    "spread_stress",
]
