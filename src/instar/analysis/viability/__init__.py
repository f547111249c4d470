"""`viability`: population viability analysis.

The risk of extinction is counted over random runs (`risk.py`), and the stochastic growth rate comes
from long runs at vanishing density (`stochastic_growth.py`). Start with `viability.py`.
"""
