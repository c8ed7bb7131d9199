"""Reading the files in which users upload their simulations."""
