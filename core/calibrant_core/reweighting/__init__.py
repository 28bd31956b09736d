"""`reweight`: weights for a sample that meet known totals (Deville and Särndal)."""
