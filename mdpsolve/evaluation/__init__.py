"""What any policy costs, alone and beside others and the optimum."""
