"""Group statistics: designs, robust linear models, and corrections for multiple comparisons."""
