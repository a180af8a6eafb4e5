"""Would made-up covariates have gained as much as the real ones?"""
